// SPDX-License-Identifier: GPL-2.0

//! One process's queues and buffers. `Documentation/ABI/testing/dev-nvmeq` describes the ioctls.

use super::{Entry, Revoked};
use crate::{
    abstractions::{
        chardev::Ioctl,
        pinned::Pinned,
        task::{self, NoIo},
        view::{self, View},
    },
    controller::Controller,
    drive::{Drive, Handle},
    ioctl::read_user,
    lifecycle::State,
    namespace::Namespace,
    nvme::{
        hardware::Arbitration,
        private_queue::PrivateRings,
        spec::{command::Priority, layout::Place},
    },
    qos::Class,
    queue::priority,
};
use kernel::{
    ioctl::{_IOW, _IOWR},
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
    uaccess::UserSlice,
};

/// Its first word is the number of entries that the process wants.
type Description = [u64; 16];

pub(crate) const OPEN_DIRECT: u32 = _IOWR::<Description>(b'N' as u32, 0xc2);
const REGISTER_BUFFER: u32 = _IOW::<UserBuffer>(b'N' as u32, 0xc3);

const MOST_BUFFERS: usize = 4096;
const LARGEST_BUFFER: u64 = 1 << 36;

#[repr(C)]
#[derive(FromBytes)]
struct UserBuffer {
    address: u64,
    bytes: u64,
    /// Where to write the drive's address of each page.
    addresses: u64,
}

/// What the drive may reach through the queues.
struct Memory {
    _rings: Arc<PrivateRings>,
    buffers: KVec<Pinned>,
}

/// What the file of a direct queue pair refers to.
#[pin_data]
pub(crate) struct Grant {
    pub(crate) namespace: u32,
    pub(super) user: u32,
    process: i32,
    handle: Arc<Handle>,
    view: Arc<View>,
    #[pin]
    memory: Mutex<Option<Memory>>,
}

impl Grant {
    pub(super) fn revoke(&self, reason: Revoked) {
        self.view.revoke(reason as u8);
    }

    /// The drive must have lost the queues.
    pub(super) fn free(&self) {
        *self.memory.lock() = None;
    }

    fn is_the_callers(&self) -> bool {
        current!().tgid() == self.process
    }

    fn register(&self, ioctl: Ioctl) -> Result {
        let user: UserBuffer = read_user(ioctl, size_of::<UserBuffer>())?;
        if user.bytes > LARGEST_BUFFER {
            return Err(EINVAL);
        }
        let drive = self.handle.enter()?;
        let (start, bytes) = (user.address.try_into()?, user.bytes.try_into()?);
        let buffer = Pinned::new(drive.controller.device(), start, bytes)?;
        let addresses = buffer.addresses();
        let list = UserSlice::new(task::user_pointer(user.addresses), size_of_val(addresses));

        // The process learns the addresses only once the pages are sure to stay.
        let mut memory = self.memory.lock();
        let buffers = &mut (*memory).as_mut().ok_or(ENODEV)?.buffers;
        if buffers.len() >= MOST_BUFFERS {
            return Err(ENOSPC);
        }
        buffers.push(buffer, GFP_KERNEL)?;
        let mut writer = list.writer();
        let mut addresses = buffers.last().into_iter().flat_map(Pinned::addresses);
        addresses.try_for_each(|address| writer.write(address))
    }
}

impl view::Operations for Grant {
    const MODULE: &'static ThisModule = crate::THIS_MODULE;

    fn ioctl(&self, ioctl: Ioctl) -> Result<i32> {
        match ioctl.number {
            REGISTER_BUFFER if self.is_the_callers() => self.register(ioctl).map(|()| 0),
            REGISTER_BUFFER => Err(EPERM),
            _ => Err(ENOTTY),
        }
    }

    fn may_map(&self) -> bool {
        self.is_the_callers()
    }

    /// A child that has the descriptor must not keep its parent's queues running.
    fn close(&self) {
        if self.is_the_callers() {
            self.release();
        }
    }

    fn release(&self) {
        // An unbind ends all grants by itself.
        if let Ok(drive) = self.handle.enter() {
            let is_this = |grant: &Grant| core::ptr::eq(grant, self);
            drive.controller.end_direct(Revoked::Closed, is_this);
        }
    }
}

impl Controller {
    /// Lists a grant, if its user may have one and there are queues for it.
    fn enlist(&self, grant: &Arc<Grant>, rings: &PrivateRings) -> Result<(Place, [usize; 6])> {
        let mut direct = self.direct.lock();
        if !direct.policy.allows(grant.user) {
            return Err(EACCES);
        }
        // A drive that has refused the driver's queues has none to spare, whatever it granted.
        let mut queues = self.queues.iter();
        if !queues.all(|queue| queue.books.lock().created == Some(queue.place)) {
            return Err(ENOSPC);
        }
        let (layout, granted) = (&self.facts.layout, self.facts.granted);
        let mut spare = layout.spare(granted.submission_queues, granted.completion_queues);
        let is_free = |&place: &Place| {
            direct
                .entries
                .iter()
                .all(|entry| entry.place != Some(place))
        };
        let place = spare.find(is_free).ok_or(ENOSPC)?;
        let offsets = rings.show(&self.admin, place, &grant.view)?;
        let entry = Entry {
            grant: grant.clone(),
            place: Some(place),
        };
        direct.entries.push(entry, GFP_KERNEL)?;
        Ok((place, offsets))
    }

    /// Creates the queues of a grant. Returns the id of its submission queue, and the offsets.
    fn start_direct(
        &self,
        grant: &Arc<Grant>,
        rings: &PrivateRings,
        class: Class,
    ) -> Result<(u16, [usize; 6])> {
        let _no_io = NoIo::enter();
        let mut life = self.lifecycle.lock();
        if self.state() != State::Live {
            return Err(ENODEV);
        }
        let (place, offsets) = self.enlist(grant, rings)?;
        // Some drives weigh queues even under round robin.
        let priority = match life.mode.arbitration {
            Arbitration::RoundRobin => Priority::Medium,
            _ => priority(class),
        };
        if let Err(error) = self.admin.create_queues(rings.creation(place, priority)) {
            self.shake_off_queues(&mut life);
            return Err(error);
        }
        // It watches for a fatal status while the queues exist.
        self.supervisor.signal();
        Ok((place.first_lane, offsets))
    }
}

impl Drive {
    /// Gives the caller queues, and returns the descriptor for them.
    pub(crate) fn open_direct(&self, namespace: &Namespace, ioctl: Ioctl) -> Result<i32> {
        let controller = &self.controller;
        task::may_access_hardware().then_some(()).ok_or(EPERM)?;
        let wanted: u64 = read_user(ioctl, size_of::<u64>())?;
        if ioctl.on_partition || !ioctl.open_for_write || wanted < 2 {
            return Err(EINVAL);
        }
        if controller.health.is_isolated() {
            return Err(EIO);
        }
        let rings = PrivateRings::new(&controller.admin, wanted.try_into().unwrap_or(u16::MAX))
            .map_err(|error| if error == ENOTSUPP { EOPNOTSUPP } else { error })?;
        let rings = Arc::new(rings, GFP_KERNEL)?;
        let memory = Memory {
            _rings: rings.clone(),
            buffers: KVec::new(),
        };
        let init = try_pin_init!(Grant {
            namespace: namespace.id,
            user: task::user(),
            process: current!().tgid(),
            handle: self.handle.clone(),
            view: Arc::pin_init(View::new(), GFP_KERNEL)?,
            memory <- new_mutex!(Some(memory)),
        });
        let grant = Arc::pin_init(init, GFP_KERNEL)?;
        let opened = self
            .describe_direct(namespace, &grant, &rings)
            .and_then(|description| {
                let mut writer = UserSlice::new(ioctl.argument, size_of::<Description>()).writer();
                description.iter().try_for_each(|word| writer.write(word))?;
                view::open(c"[nvme_qos_direct]", grant.clone(), grant.view.clone())
            });
        let is_this = |other: &Grant| core::ptr::eq(other, &*grant);
        Ok(opened.inspect_err(|_| controller.end_direct(Revoked::Closed, is_this))? as i32)
    }

    fn describe_direct(
        &self,
        namespace: &Namespace,
        grant: &Arc<Grant>,
        rings: &PrivateRings,
    ) -> Result<Description> {
        let controller = &self.controller;
        // Whoever changes the namespace later finds the grant, and stops it.
        let _disks = self.disks.lock();
        if namespace.is_stale() {
            return Err(ENODEV);
        }
        let class = controller.classifier.caller().class();
        let (queue, offsets) = controller.start_direct(grant, rings, class)?;
        let facts = [
            rings.entries.into(),
            queue.into(),
            class.index() as u64,
            namespace.id.into(),
            namespace.block_shift().into(),
            namespace.description().blocks,
            controller.facts.identity.max_transfer.into(),
            grant.view.bytes() as u64,
        ];
        let mut words = Iterator::chain(facts.into_iter(), offsets.map(|offset| offset as u64));
        Ok(core::array::from_fn(|_| words.next().unwrap_or(0)))
    }
}
