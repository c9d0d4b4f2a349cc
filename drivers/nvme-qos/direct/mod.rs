// SPDX-License-Identifier: GPL-2.0

//! Direct access: a trusted process gets a pair of queues and drives them by itself.
//!
//! A grant ends in three steps, in this order: its mapping is revoked, the drive loses its queues,
//! and its memory is freed. The first two happen under the lifecycle lock, and the last never does.
//! `Documentation/direct.rst` says what is being trusted.

mod grant;
mod policy;

pub(crate) use grant::{Grant, OPEN_DIRECT};

use crate::{
    abstractions::task::NoIo,
    controller::Controller,
    lifecycle::{Cause, Lifecycle, State},
    nvme::spec::layout::Place,
};
use kernel::{prelude::*, sync::Arc};
use policy::Policy;

/// A drive is asked for at least this many queues beyond those of the CPUs.
const USUAL_SPARES: u16 = 16;

/// How many queues to ask for beyond those of the CPUs.
pub(crate) fn queues_wanted() -> u16 {
    crate::parameters::DIRECT_QUEUES.value().max(USUAL_SPARES)
}

/// Why a grant has ended, as its process reads it.
#[derive(Clone, Copy)]
pub(crate) enum Revoked {
    Closed = 1,
    Reset,
    Removal,
    Policy,
    Format,
}

struct Entry {
    grant: Arc<Grant>,
    /// For as long as the drive may have the queues.
    place: Option<Place>,
}

/// Who may have direct access to a controller, and who has.
#[derive(Default)]
pub(crate) struct Direct {
    policy: Policy,
    entries: KVec<Entry>,
}

impl Controller {
    /// Whether any process has direct access, or has had it and keeps its file open.
    pub(crate) fn has_grants(&self) -> bool {
        !self.direct.lock().entries.is_empty()
    }

    pub(crate) fn has_direct_queues(&self) -> bool {
        let direct = self.direct.lock();
        direct.entries.iter().any(|entry| entry.place.is_some())
    }

    /// Keeps all processes off the doorbells, as the controller is about to stop.
    pub(crate) fn revoke_direct(&self, _life: &mut Lifecycle, reason: Revoked) {
        let direct = self.direct.lock();
        direct
            .entries
            .iter()
            .for_each(|entry| entry.grant.revoke(reason));
    }

    /// Notes that the drive has lost its queues, or can do no DMA until it has.
    pub(crate) fn forget_direct_queues(&self) {
        let mut direct = self.direct.lock();
        direct
            .entries
            .iter_mut()
            .for_each(|entry| entry.place = None);
    }

    /// Revokes the grants that `pick` chooses and deletes their queues. After an error the drive may
    /// still have them.
    pub(crate) fn delete_direct_queues(
        &self,
        _life: &mut Lifecycle,
        reason: Revoked,
        pick: impl Fn(&Grant) -> bool,
    ) -> Result {
        let next = || {
            let mut direct = self.direct.lock();
            let picked = direct.entries.iter_mut().filter(|entry| pick(&entry.grant));
            let mut revoked = picked.inspect(|entry| entry.grant.revoke(reason));
            revoked.find_map(|entry| entry.place.take())
        };
        core::iter::from_fn(next).try_for_each(|place| self.admin.delete_queues(place))
    }

    /// Makes sure that the drive uses no queue that it should not have.
    fn shake_off_queues(&self, life: &mut Lifecycle) {
        if self.state() != State::Live || self.reset(life, Cause::Fault).is_err() {
            // It is reset before it does DMA again.
            self.hardware().function.stop_dma();
        }
    }

    /// Once this returns, the drive no longer reaches the memory of the grants that `pick` chooses.
    pub(crate) fn stop_direct(&self, reason: Revoked, pick: impl Fn(&Grant) -> bool) {
        if !self
            .direct
            .lock()
            .entries
            .iter()
            .any(|entry| pick(&entry.grant))
        {
            return;
        }
        let _no_io = NoIo::enter();
        let mut life = self.lifecycle.lock();
        if self.delete_direct_queues(&mut life, reason, pick).is_err() {
            self.shake_off_queues(&mut life);
        }
    }

    /// Stops the grants that `pick` chooses, and frees their memory.
    pub(crate) fn end_direct(&self, reason: Revoked, pick: impl Fn(&Grant) -> bool) {
        self.stop_direct(reason, &pick);
        let next = || {
            let mut direct = self.direct.lock();
            let index = direct.entries.iter().position(|entry| pick(&entry.grant))?;
            direct.entries.remove(index).ok()
        };
        core::iter::from_fn(next).for_each(|entry| entry.grant.free());
    }
}
