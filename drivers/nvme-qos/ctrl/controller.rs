// SPDX-License-Identifier: GPL-2.0

//! What anybody may know of a controller, without waiting for a reset to end.

use super::{direct::DirectQueues, health::Health, namespaces::Namespaces};
use crate::{
    abstractions::thread::Wakeup,
    io::path::IoPath,
    nvme::{admin::Admin, hardware::Hardware, info::Info, spec::Text},
};
use kernel::{
    device::Device,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc,
    },
};

/// Where a controller is in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    New,
    Live,
    Resetting,
    /// Stopped until the PCI core resumes it. I/O waits.
    Suspended,
    /// Shut down for good, on unbind or power-off.
    Deleting,
    /// Given up on. I/O fails.
    Dead,
}

impl State {
    const ALL: [(Self, &'static str); 6] = [
        (Self::New, "new"),
        (Self::Live, "live"),
        (Self::Resetting, "resetting"),
        (Self::Suspended, "suspended"),
        (Self::Deleting, "deleting"),
        (Self::Dead, "dead"),
    ];

    fn from_number(number: u32) -> Self {
        Self::ALL
            .get(number as usize)
            .map_or(Self::Dead, |&(state, _)| state)
    }

    pub(crate) fn name(self) -> &'static str {
        Self::ALL.get(self as usize).map_or("", |&(_, name)| name)
    }
}

/// An NVMe controller.
#[pin_data]
pub(crate) struct Controller {
    io: Arc<IoPath>,
    admin: Arc<Admin>,
    info: Info,
    health: Health,
    #[pin]
    namespaces: Namespaces,
    #[pin]
    direct: DirectQueues,
    /// A [`State`], which only the state machine writes.
    state: Atomic<u32>,
    hands_over: Atomic<bool>,
    was_handed_over: Atomic<bool>,
    firmware: Atomic<u64>,
    #[pin]
    scanner: Wakeup,
}

impl Controller {
    pub(crate) fn new(admin: Arc<Admin>, info: Info, io: Arc<IoPath>) -> Result<Arc<Self>> {
        let init = try_pin_init!(Self {
            health: Health::new(admin.clone(), io.clone()),
            firmware: Atomic::new(u64::from_ne_bytes(info.identity.firmware.0)),
            io,
            admin,
            info,
            namespaces <- Namespaces::new(),
            direct <- DirectQueues::new(),
            state: Atomic::new(State::New as u32),
            hands_over: Atomic::new(false),
            was_handed_over: Atomic::new(false),
            scanner <- Wakeup::new(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn io(&self) -> &Arc<IoPath> {
        &self.io
    }

    pub(crate) fn admin(&self) -> &Arc<Admin> {
        &self.admin
    }

    pub(crate) fn hardware(&self) -> &Hardware {
        self.admin.hardware()
    }

    /// The PCI device, for messages.
    pub(crate) fn device(&self) -> &Device {
        self.hardware().device()
    }

    pub(crate) fn info(&self) -> &Info {
        &self.info
    }

    pub(crate) fn health(&self) -> &Health {
        &self.health
    }

    pub(crate) fn namespaces(&self) -> &Namespaces {
        &self.namespaces
    }

    pub(crate) fn direct(&self) -> &DirectQueues {
        &self.direct
    }

    /// Signalled when the namespaces may have changed.
    pub(crate) fn scanner(&self) -> &Wakeup {
        &self.scanner
    }

    pub(crate) fn state(&self) -> State {
        State::from_number(self.state.load(Acquire))
    }

    pub(super) fn set_state(&self, state: State) {
        self.state.store(state as u32, Release);
    }

    /// Whether the next unbind is to leave the controller enabled.
    pub(crate) fn hands_over(&self) -> bool {
        self.hands_over.load(Relaxed)
    }

    pub(crate) fn set_hands_over(&self, hands_over: bool) {
        self.hands_over.store(hands_over, Relaxed);
    }

    /// Whether probe has done without a reset.
    pub(crate) fn was_handed_over(&self) -> bool {
        self.was_handed_over.load(Relaxed)
    }

    pub(super) fn set_was_handed_over(&self, was_handed_over: bool) {
        self.was_handed_over.store(was_handed_over, Relaxed);
    }

    /// The firmware revision, which a reset can change.
    pub(crate) fn firmware(&self) -> Text<8> {
        Text(self.firmware.load(Relaxed).to_ne_bytes())
    }

    pub(super) fn set_firmware(&self, firmware: Text<8>) {
        self.firmware.store(u64::from_ne_bytes(firmware.0), Relaxed);
    }
}
