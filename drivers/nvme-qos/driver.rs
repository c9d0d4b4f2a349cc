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
mod namespace;
mod nvme;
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

use abstractions::{chardev::Class, param::text_param, pci::Adapter, rcu::RcuBox};
use drive::Handle;
use generic::Generic;
use kernel::{
    driver::Registration,
    module::this_module,
    prelude::*,
    sync::{rcu, Arc},
    InPlaceModule,
};
use nvme::spec::quirks::{Malformed, Quirks};
use probe::NvmeQos;

module! {
    type: Module,
    name: "nvme_qos",
    authors: ["The nvme-qos developers"],
    description: "NVMe PCI driver that shares each drive by I/O priority",
    license: "GPL",
    params: {
        io_timeout: u32 {
            default: 30,
            description: "Seconds that the drive may take for an I/O command (30)",
        },
        admin_timeout: u32 {
            default: 60,
            description: "Seconds that the drive may take for an admin command (60)",
        },
        max_retries: u8 {
            default: 5,
            description: "How often a failed command is sent again (5)",
        },
        max_host_mem_size_mb: u32 {
            default: 128,
            description: "The most memory that a drive may borrow, in MiB (128)",
        },
        default_ps_max_latency_us: u32 {
            default: 100000,
            description: "The longest wake-up from a power state; 0 keeps drives awake (100000)",
        },
        direct_queues: u16 {
            default: 0,
            description: "Queues of each drive to keep from the CPUs, for direct access (0)",
        },
        lease_iops: u32 {
            default: 500000,
            description: "Requests a second from which CPUs schedule by themselves; 0 for never (500000)",
        },
        isolate_failed: bool {
            default: true,
            description: "Refuse writes to a drive that reports itself failed (Y)",
        },
    },
}

// The macro takes only a literal.
kernel::static_assert!(qos::LEASE_IOPS == 500000);

const THIS_MODULE: &ThisModule = this_module::<Module>();

text_param!(
    QUIRKS,
    THIS_MODULE,
    "quirks",
    "Quirks to add, or with ^ to remove: VENDOR:DEVICE:QUIRK,QUIRK[-VENDOR:...]"
);

/// The quirks of a PCI device.
fn quirks_of(vendor: u16, device: u16) -> Result<Quirks> {
    Quirks::of(vendor, device, QUIRKS.value().to_str()?).map_err(|Malformed(part)| {
        pr_err!("quirks: cannot read {part:?}; expected VENDOR:DEVICE:QUIRK,QUIRK\n");
        EINVAL
    })
}

/// The classes of the character devices.
struct Classes {
    controllers: Arc<Class<Handle>>,
    namespaces: Arc<Class<Generic>>,
}

/// Set while the module is loaded.
static CLASSES: RcuBox<Classes> = RcuBox::empty();

fn with_classes<R>(read: impl FnOnce(&Classes) -> R) -> Option<R> {
    CLASSES.read(&rcu::read_lock()).map(read)
}

/// Keeps [`CLASSES`] registered.
struct ClassRegistration;

impl ClassRegistration {
    fn new() -> Result<Self> {
        let classes = Classes {
            controllers: Class::new(c"nvme_qos")?,
            namespaces: Class::new(c"nvme_qos_generic")?,
        };
        CLASSES.replace(Some(KBox::new(classes, GFP_KERNEL)?));
        Ok(Self)
    }
}

impl Drop for ClassRegistration {
    fn drop(&mut self) {
        CLASSES.replace(None);
    }
}

fn check_parameters() -> Result {
    if module_parameters::io_timeout.value() == 0 || module_parameters::admin_timeout.value() == 0 {
        pr_err!("io_timeout and admin_timeout must be at least 1 second\n");
        return Err(EINVAL);
    }
    quirks_of(0, 0).map(drop)
}

#[pin_data]
struct Module {
    #[pin]
    _driver: Registration<Adapter<NvmeQos>>,
    _class: ClassRegistration,
}

impl InPlaceModule for Module {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _class: check_parameters().and_then(|()| ClassRegistration::new())?,
            _driver <- Registration::new(c"nvme_qos", module),
        })
    }
}
