// SPDX-License-Identifier: GPL-2.0

//! Keeping a controller's disks in step with its namespaces.
//!
//! Adding, changing and removing a disk all wait for I/O, which may need a reset. So none of it is
//! done by the supervisor, and none of it under the lifecycle lock.

use crate::{
    abstractions::{
        block::{Disk, Frozen, KeptDisk, Patience},
        sysfs::DeviceFiles,
        task::NoIo,
        thread::{Job, Stop},
    },
    arbiter::Drain,
    controller::Controller,
    direct::Revoked,
    drive::Drive,
    generic::Node,
    lifecycle::State,
    names::Claim,
    namespace::Namespace,
    nvme::{
        admin::Sender,
        spec::{
            command::ALL_NAMESPACES,
            log::Effects,
            namespace::{Description, Unusable},
        },
    },
    qos::Class,
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// A scan that fails is repeated after each of these, as the drive announces a change only once.
const RETRY_DELAYS_MS: [u32; 3] = [1000, 5000, 30_000];

/// A controller's disks.
#[derive(Default)]
pub(crate) struct Disks {
    list: KVec<Entry>,
    /// The controller is going away, and gets no more.
    closed: bool,
}

/// A disk, with what goes when it does. The fields are in the order of removal.
struct Entry {
    node: Option<Node>,
    disk: Disk<Controller>,
    _names: Option<Claim>,
}

impl Disks {
    fn iter(&self) -> impl Iterator<Item = &Disk<Controller>> {
        self.list.iter().map(|entry| &entry.disk)
    }

    /// Freezes all disks into `frozen`, which is empty and has room, or none if `is_hopeless`.
    fn freeze(&self, frozen: &mut KVec<Frozen<Controller>>, is_hopeless: impl Fn() -> bool) {
        let mut patience = Patience::new();
        while !is_hopeless() {
            let mut disks = self.iter().map(|disk| disk.try_freeze(&patience));
            if disks.all(|disk| disk.is_some_and(|it| frozen.push_within_capacity(it).is_ok())) {
                return;
            }
            frozen.clear();
            patience.back_off();
        }
    }
}

/// What becomes of a disk whose namespace has another format or other names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnChange {
    /// Its users know nothing of the change: they get errors, and a new disk appears.
    Replace,
    /// A user of this driver asked for the change.
    Keep,
}

impl Controller {
    /// Stops I/O to the namespaces that are no longer what their disks stand for. One that the
    /// drive will not describe is taken to be the same, unless it `may_have_changed`.
    pub(crate) fn verify_namespaces(
        &self,
        sender: Sender,
        may_have_changed: impl Fn(u32) -> bool,
    ) -> Result {
        let mut known = KVec::new();
        known.extend_from_slice(&self.namespaces.lock(), GFP_KERNEL)?;
        for namespace in known.iter().filter(|namespace| !namespace.is_stale()) {
            let is_same = match self.admin.describe(sender, namespace.id, true) {
                Ok(found) => found.is_ok_and(|found| found.continues(&namespace.description())),
                Err(error) if error == EIO => !may_have_changed(namespace.id),
                Err(error) => return Err(error),
            };
            if !is_same {
                dev_warn!(
                    self.device(),
                    "namespace {} is not what it was\n",
                    namespace.id
                );
                namespace.mark_stale();
            }
        }
        Ok(())
    }
}

impl Drive {
    fn add_disk(&self, disks: &mut Disks, id: u32, description: Description) -> Result {
        let controller = &self.controller;
        let parent = controller.member.as_ref().ok_or(ENODEV)?;
        let limits = controller.limits(&description);
        if limits.block_size > limits.max_transfer {
            return Err(EINVAL);
        }
        let names = Claim::new(controller, id, description.names)?;
        let handle = self.handle.clone();
        let namespace = Namespace::new(controller, handle, id, description, names.is_some())?;
        let files = DeviceFiles::new(&namespace, namespace.files())?;
        disks.list.reserve(1, GFP_KERNEL)?;
        // A pause cannot fail.
        self.paused
            .lock()
            .reserve(disks.list.len() + 1, GFP_KERNEL)?;

        // Listed first, as a reset may come during the partition scan.
        controller
            .namespaces
            .lock()
            .push(namespace.clone(), GFP_KERNEL)?;
        let number = controller.facts.number;
        let disk = Disk::new(
            self.tag_set.clone(),
            parent,
            fmt!("nvmeq{number}n{id}"),
            &limits,
            namespace.clone(),
            files,
        )
        .inspect_err(|_| self.unlist(id))?;
        // The disk is of use without it.
        let node = Node::new(&disk, &namespace, parent, number).inspect_err(|error| {
            dev_warn!(
                controller.device(),
                "cannot add ngq{number}n{id}: {error:?}\n"
            )
        });
        Ok(disks.list.push_within_capacity(Entry {
            node: node.ok(),
            disk,
            _names: names,
        })?)
    }

    fn unlist(&self, id: u32) {
        self.controller
            .namespaces
            .lock()
            .retain(|namespace| namespace.id != id);
    }

    /// Removes the disks that `is_gone` picks. Nothing is written back to those that are stale.
    fn remove_disks(&self, disks: &mut Disks, is_gone: impl Fn(&Namespace) -> bool) {
        loop {
            let index = disks.iter().position(|disk| is_gone(disk.data()));
            let Some(Ok(mut entry)) = index.map(|index| disks.list.remove(index)) else {
                return;
            };
            entry.node = None;
            let (disk, id) = (&entry.disk, entry.disk.data().id);
            self.controller
                .stop_direct(Revoked::Removal, |grant| grant.namespace == id);
            if disk.data().is_stale() || self.controller.state() == State::Dead {
                disk.mark_dead();
            }
            drop(entry);
            self.unlist(id);
        }
    }

    fn scan_namespace(&self, disks: &mut Disks, id: u32, on_change: OnChange) -> Result {
        let controller = &self.controller;
        let existing = disks.iter().find(|disk| disk.data().id == id);
        let found = controller
            .admin
            .describe(Sender::Client, id, existing.is_some())?;
        self.skipped.lock().retain(|(other, _)| *other != id);

        if let Some(disk) = existing {
            let (namespace, known) = (disk.data(), disk.data().description());
            // The disk goes on showing the names that it came with.
            let found = found.map(|found| match on_change {
                OnChange::Replace if found.continues(&known) => Description {
                    names: known.names,
                    ..found
                },
                _ => found,
            });
            match found {
                Ok(found) if found == known && !namespace.is_stale() => return Ok(()),
                Ok(found)
                    if on_change == OnChange::Keep
                        || found.continues(&known) && !namespace.is_stale() =>
                {
                    // Only a user's change may revive a namespace that a reset finds stale meanwhile.
                    let may_adopt = || on_change == OnChange::Keep || !namespace.is_stale();
                    let switch = || may_adopt().then(|| namespace.adopt(found)).unwrap_or(());
                    if disk.update(&controller.limits(&found), switch).is_ok() {
                        return Ok(());
                    }
                }
                _ => {}
            }
            namespace.mark_stale();
            self.remove_disks(disks, |namespace| namespace.id == id);
        }

        match found {
            Ok(description) => self.add_disk(disks, id, description),
            Err(Unusable::Inactive) => Ok(()),
            Err(reason) => {
                dev_warn!(
                    controller.device(),
                    "skipping namespace {id}: {}\n",
                    format_args!("{reason}")
                );
                Ok(self.skipped.lock().push((id, Some(reason)), GFP_KERNEL)?)
            }
        }
    }

    fn scan_disks(&self, disks: &mut Disks, on_change: OnChange) -> Result {
        // A reset and a resume take locks that are held here, so reclaim must not wait for them.
        let _no_io = NoIo::enter();
        let controller = &self.controller;
        if controller.state() == State::Dead {
            self.remove_disks(disks, |_| true);
        }
        if disks.closed {
            return Err(ENODEV);
        }
        let ids = controller
            .admin
            .namespace_ids(controller.facts.identity.last_namespace)?;
        let is_unlisted = |namespace: &Namespace| ids.binary_search(&namespace.id).is_err();
        let namespaces = disks.iter().map(|disk| disk.data());
        namespaces
            .filter(|namespace| is_unlisted(namespace))
            .for_each(Namespace::mark_stale);
        self.remove_disks(disks, is_unlisted);
        self.skipped
            .lock()
            .retain(|(id, _)| ids.binary_search(id).is_ok());

        let mut result = Ok(());
        for &id in &ids {
            match self.scan_namespace(disks, id, on_change) {
                Ok(()) => {}
                // The reset that these mean is followed by another scan.
                Err(error) if [EINTR, ETIMEDOUT, ENODEV].contains(&error) => return Err(error),
                Err(error) => {
                    dev_err!(
                        controller.device(),
                        "cannot set up namespace {id}: {error:?}\n"
                    );
                    result = Err(error);
                    let mut skipped = self.skipped.lock();
                    if !disks.iter().any(|disk| disk.data().id == id)
                        && !skipped.iter().any(|(other, _)| *other == id)
                    {
                        skipped.push((id, None), GFP_KERNEL)?;
                    }
                }
            }
        }
        result
    }

    /// The disk of a controller that has exactly one.
    pub(crate) fn sole_disk(&self) -> Option<KeptDisk<Controller>> {
        match self.disks.lock().list.as_slice() {
            [entry] => Some(entry.disk.keep()),
            _ => None,
        }
    }

    /// Adds, changes and removes disks to match the namespaces.
    pub(crate) fn scan(&self) -> Result {
        self.scan_disks(&mut self.disks.lock(), OnChange::Replace)
    }

    /// Runs a user's command that may change namespaces, with all I/O stopped if it needs that.
    /// `target` is the namespace id in the command.
    pub(crate) fn change_namespaces<R>(
        &self,
        effects: Effects,
        target: u32,
        command: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let exclusive = effects.is_exclusive();
        let mut disks = self.disks.lock();
        let mut frozen: KVec<Frozen<Controller>> =
            KVec::with_capacity(disks.list.len(), GFP_KERNEL)?;
        let no_io = NoIo::enter();
        if exclusive {
            disks.freeze(&mut frozen, || false);
            self.controller.stop_direct(Revoked::Format, |_| true);
        }
        let result = command();
        // No request may be built for a format that the command has replaced.
        // An error here means a reset, which looks at the others itself.
        let is_target =
            |id| effects.changes_namespaces() && [id, 0, ALL_NAMESPACES].contains(&target);
        if exclusive
            && self
                .controller
                .verify_namespaces(Sender::Client, is_target)
                .is_err()
        {
            let namespaces = disks.iter().map(|disk| disk.data());
            namespaces
                .filter(|namespace| is_target(namespace.id))
                .for_each(Namespace::mark_stale);
            self.controller.scanner.signal();
        }
        drop((frozen, no_io));

        let on_change = if exclusive && effects.changes_namespaces() {
            OnChange::Keep
        } else {
            OnChange::Replace
        };
        if self.scan_disks(&mut disks, on_change).is_err() {
            self.controller.scanner.signal();
        }
        result
    }

    /// Runs `stop` once the disks have no requests, and keeps new ones out until
    /// [`Self::resume_disks`]. A request that had its tag would keep its CPU from going offline.
    pub(crate) fn pause_disks(&self, stop: impl FnOnce()) {
        // Requests then wait for the PCI core, which waits for the device's lock that is held here.
        let is_suspended = || self.controller.state() == State::Suspended;
        if is_suspended() {
            return stop();
        }
        self.controller.drain(Drain::Pause, true);
        let disks = self.disks.lock();
        let mut paused = self.paused.lock();
        paused.clear();
        disks.freeze(&mut paused, is_suspended);
        drop(paused);
        self.controller.drain(Drain::Pause, false);
        stop();
    }

    /// Does without `disks`, whose holder may be waiting for the I/O that this lets go.
    pub(crate) fn resume_disks(&self) {
        self.paused.lock().clear();
    }

    /// Removes all disks for good, after writing back what can be.
    pub(crate) fn close_disks(&self) {
        self.resume_disks();
        let mut disks = self.disks.lock();
        disks.closed = true;
        let controller = &self.controller;
        // A handover leaves out the shutdown, which would have made the cache safe. A flush does
        // that instead, unless something is written while the disks go.
        let before = controller.counters(&Class::ALL);
        let is_flushed =
            controller.hands_over.load(Relaxed) && disks.iter().all(|disk| disk.flush().is_ok());
        let flushes = disks.list.len() as u64;
        self.remove_disks(&mut disks, |_| true);
        let after = controller.counters(&Class::ALL);
        let is_untouched = after.writes.requests == before.writes.requests
            && after.others.requests.wrapping_sub(before.others.requests) == flushes
            && !controller.has_grants();
        if !is_flushed || controller.facts.identity.write_cache && !is_untouched {
            controller.hands_over.store(false, Relaxed);
        }
    }
}

/// The thread that scans after a reset and when the drive announces a change.
pub(crate) struct Scanner(pub(crate) Arc<Drive>);

impl Job for Scanner {
    fn run(&self, stop: &Stop) {
        let mut delays = RETRY_DELAYS_MS.into_iter();
        let mut delay_ms = None;
        loop {
            self.0.controller.scanner.idle(delay_ms);
            if stop.requested() {
                return;
            }
            delay_ms = self.0.scan().err().and_then(|_| delays.next());
            if delay_ms.is_none() {
                delays = RETRY_DELAYS_MS.into_iter();
            }
        }
    }

    fn wake(&self) {
        self.0.controller.scanner.signal();
    }
}
