// SPDX-License-Identifier: GPL-2.0

//! An NVMe PCI driver that shares each drive by I/O priority.
//!
//! A request goes one way: [`classify`] names its tenant, the [`arbiter`] admits or holds it,
//! [`dispatch`] puts it on its CPU's [`queue`] for its class, and its completion releases the
//! next. `Documentation/driver.rst` has the map, the locks and the order of teardown.

#![deny(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

#[allow(unsafe_code)]
#[path = "../../rust/lib.rs"]
mod abstractions;
mod arbiter;
mod attributes;
mod classify;
mod controller;
mod direct;
mod dispatch;
mod drive;
mod generic;
mod health;
mod interrupt;
mod ioctl;
mod leasing;
mod lifecycle;
mod meter;
mod names;
mod namespace;
mod nvme;
mod parameters;
mod passthrough;
mod pollers;
mod probe;
#[allow(unreachable_pub)]
mod qos;
mod queue;
mod request;
mod scan;
mod supervisor;
mod tuning;
mod volumes;

use abstractions::{chardev::Class, pci::Adapter, rcu::RcuBox};
use drive::Handle;
use generic::Generic;
use kernel::{
    driver::Registration,
    module::this_module,
    prelude::*,
    sync::{rcu, Arc},
    InPlaceModule,
};
use names::Registry;
use probe::NvmeQos;

module! {
    type: Module,
    name: "nvme_qos",
    authors: ["The nvme-qos developers"],
    description: "NVMe PCI driver that shares each drive by I/O priority",
    license: "GPL",
}

const THIS_MODULE: &ThisModule = this_module::<Module>();

/// What all drives share.
struct Globals {
    controllers: Arc<Class<Handle>>,
    namespaces: Arc<Class<Generic>>,
    names: Arc<Registry>,
}

/// Set while the module is loaded.
static GLOBALS: RcuBox<Globals> = RcuBox::empty();

fn with_globals<R>(read: impl FnOnce(&Globals) -> R) -> Option<R> {
    GLOBALS.read(&rcu::read_lock()).map(read)
}

/// Keeps [`GLOBALS`] set.
struct GlobalsGuard;

impl GlobalsGuard {
    fn new() -> Result<Self> {
        let globals = Globals {
            controllers: Class::new(c"nvme_qos")?,
            namespaces: Class::new(c"nvme_qos_generic")?,
            names: Registry::new()?,
        };
        GLOBALS.replace(Some(KBox::new(globals, GFP_KERNEL)?));
        Ok(Self)
    }
}

impl Drop for GlobalsGuard {
    fn drop(&mut self) {
        GLOBALS.replace(None);
    }
}

#[pin_data]
struct Module {
    #[pin]
    _driver: Registration<Adapter<NvmeQos>>,
    _globals: GlobalsGuard,
}

impl InPlaceModule for Module {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _globals: GlobalsGuard::new()?,
            _driver <- Registration::new(c"nvme_qos", module),
        })
    }
}
