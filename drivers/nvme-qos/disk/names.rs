// SPDX-License-Identifier: GPL-2.0

//! Keeping two namespaces from showing one identifier, of which udev would make one link.

use crate::{
    abstractions::global::{Global, Installed},
    ctrl::controller::Controller,
    nvme::spec::{namespace::Names, Text},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// A namespace, as one controller has it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Holder {
    /// The 0 of `nvmeq0`.
    number: u32,
    serial: Text<20>,
    controller_id: u16,
    namespace: u32,
}

impl Holder {
    /// Whether both are ports of one drive that lead to one namespace. A multipath map pairs them
    /// by their identifiers.
    fn is_other_port_of(&self, other: &Self) -> bool {
        (self.serial, self.namespace) == (other.serial, other.namespace)
            && self.controller_id != other.controller_id
    }
}

/// The identifiers that the disks of all drives show.
#[pin_data]
pub(crate) struct Registry {
    #[pin]
    shown: Mutex<KVec<(Holder, Names)>>,
}

static REGISTRY: Global<Registry> = Global::new();

impl Registry {
    pub(crate) fn install() -> Result<Installed<Self>> {
        let init = pin_init!(Self {
            shown <- new_mutex!(KVec::new()),
        });
        REGISTRY.install(Arc::pin_init(init, GFP_KERNEL)?)
    }
}

/// The right to show a namespace's identifiers.
pub(super) struct Claim {
    registry: Arc<Registry>,
    holder: Holder,
}

impl Claim {
    /// Returns `None` if another namespace shows one of `names`.
    pub(super) fn new(controller: &Controller, id: u32, names: Names) -> Result<Option<Self>> {
        let registry = REGISTRY.get()?;
        let holder = Holder {
            number: controller.info().number,
            serial: controller.info().identity.serial,
            controller_id: controller.info().identity.id,
            namespace: id,
        };
        let mut shown = registry.shown.lock();
        let rival = shown.iter().find(|(other, theirs)| {
            theirs.collides_with(&names) && !holder.is_other_port_of(other)
        });
        if let Some((
            Holder {
                number, namespace, ..
            },
            _,
        )) = rival
        {
            dev_warn!(
                controller.device(),
                "namespace {id} has the identifiers of another, nvmeq{number}n{namespace}; ignoring them\n"
            );
            return Ok(None);
        }
        shown.push((holder, names), GFP_KERNEL)?;
        drop(shown);
        Ok(Some(Self { registry, holder }))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut shown = self.registry.shown.lock();
        shown.retain(|(holder, _)| *holder != self.holder);
    }
}
