// SPDX-License-Identifier: GPL-2.0

//! Binding to a PCI function, and unbinding by drop order.

use crate::{
    abstractions::{
        block::{Shape, TagSet},
        chardev::{Member, Minor},
        dma,
        hwmon::Sensor,
        irq::Interrupts,
        pci::{Hooks, Pause},
        power::LatencyTolerance,
        sysfs::{DeviceFiles, Directory},
        thread::{Event, Thread},
        timer::Connected,
    },
    arbiter::{Drain, Unparker},
    attributes,
    controller::{Controller, Facts},
    direct::{self, Revoked},
    drive::{Drive, Handle},
    health::Thermometer,
    interrupt::Interrupt,
    lifecycle::{self, State},
    nvme::{
        admin::{Admin, Sender},
        hardware::{Arbitration, Hardware},
        spec::{controller::Identity, layout::Layout, log::Page, quirks::Quirks},
    },
    parameters,
    queue::TAGS,
    scan::Scanner,
    supervisor::Supervisor,
    tuning::Tuning,
};
use kernel::{
    device::{Bound, Core},
    device_id::IdArray,
    pci,
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// With 4 KiB pages, 1 MiB of scattered memory goes in one request.
const MAX_SEGMENTS: u16 = 256;

/// The PCI driver.
pub(crate) struct NvmeQos;

impl pci::Driver for NvmeQos {
    type IdInfo = ();
    type Data<'bound> = Binding<'bound>;

    /// Not made by `pci_device_table!`, whose module alias would have this driver race the
    /// in-tree one for the boot disk.
    const ID_TABLE: pci::IdTable<()> = &IdArray::new_without_index([pci::DeviceId::from_class(
        pci::Class::STORAGE_EXPRESS.as_raw(),
        0xff_ffff,
    )]);

    fn probe<'bound>(
        device: &'bound pci::Device<Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Binding<'bound>, Error> + 'bound {
        Binding::new(device)
    }
}

impl Hooks for NvmeQos {
    fn pause(this: &Binding<'_>, why: Pause) {
        let stop = || this.controller().pause(why);
        match why {
            Pause::Sleep | Pause::Reset => this.drive().pause_disks(stop),
            // The requests in the drive cannot finish now.
            Pause::LinkError => stop(),
        }
    }

    fn resume(this: &Binding<'_>) -> Result {
        let result = this.controller().resume();
        this.drive().resume_disks();
        result
    }

    fn disconnect(this: &Binding<'_>) {
        let controller = this.controller();
        controller.abandon(&mut controller.lifecycle.lock(), "its link has failed");
    }

    fn shutdown(this: &Binding<'_>) {
        this.controller().hands_over.store(false, Relaxed);
        this.drive().pause_disks(|| this.controller().shut_down());
        // What comes now fails, and so keeps nobody waiting.
        this.drive().resume_disks();
    }
}

/// Shuts the controller down on drop, which ends every command, and waits for the ioctls.
struct Running(Arc<Drive>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.controller.shut_down();
        self.0.handle.close();
        self.0.controller.end_direct(Revoked::Removal, |_| true);
    }
}

/// Removes the disks on drop.
struct Serving(Arc<Drive>);

impl Drop for Serving {
    fn drop(&mut self) {
        self.0.close_disks();
    }
}

/// A bound drive. The fields are in the order of teardown: the disks go while the threads that
/// their last I/O needs still run, and the drive stops before its interrupts and memory go.
pub(crate) struct Binding<'a> {
    _scanner: Thread<Scanner>,
    _serving: Serving,
    _unparker: Thread<Unparker>,
    _supervisor: Thread<Supervisor>,
    running: Running,
    _latency_tolerance: Option<LatencyTolerance<Controller>>,
    _sensor: Sensor<Thermometer>,
    _tuning: Directory<Tuning>,
    _member: Member<Handle, Drive>,
    _timer: Connected<Controller>,
    _interrupts: Interrupts<'a, Interrupt>,
    _minor: Minor<Handle>,
}

/// Allocates up to `most` vectors, and gives the first to the admin queue.
fn admin_interrupts<'a>(
    device: &'a pci::Device<Bound>,
    admin: &Arc<Admin>,
    number: u32,
    most: u16,
) -> Result<Interrupts<'a, Interrupt>> {
    let quirks = admin.hardware.quirks();
    let most = if quirks.has(Quirks::SINGLE_VECTOR) {
        1
    } else {
        most.into()
    };
    let mut interrupts = Interrupts::new(device, most, !quirks.has(Quirks::BROKEN_MSI))?;
    interrupts.request(0, fmt!("nvmeq{number}q0"), Interrupt::Admin(admin.clone()))?;
    Ok(interrupts)
}

/// Stops the controller, whatever firmware or another driver has left it doing, and starts it.
fn take_over(admin: &Admin) -> Result {
    let hardware = &admin.hardware;
    let start = || {
        admin.detach();
        hardware.disable()?;
        admin.rewind();
        admin.enable(Arbitration::RoundRobin)
    };
    start()
        .or_else(|_| hardware.function.reset().and_then(|()| start()))
        .inspect_err(|_| dev_err!(hardware.device(), "the controller does not become ready\n"))
}

/// Brings a controller up to where its I/O queues run.
fn start_controller<'a>(
    device: &'a pci::Device<Core<'_>>,
    quirks: Quirks,
    number: u32,
) -> Result<(Arc<Controller>, Interrupts<'a, Interrupt>)> {
    let supervisor = Arc::pin_init(Event::new(), GFP_KERNEL)?;
    let timeout_ms = parameters::ADMIN_TIMEOUT.value().saturating_mul(1000);
    let hardware = Hardware::new(device, quirks)?;
    let admin = Admin::new(device.as_ref(), hardware, supervisor.clone(), timeout_ms)?;

    // The vectors are spread over the CPUs as they are allocated, so their number has to be known,
    // and that takes admin commands.
    let first_vector = admin_interrupts(device, &admin, number, 1)?;
    admin.hardware.function.save_configuration()?;
    let legacy = admin.inherit();
    if legacy.is_none() {
        take_over(&admin)?;
    }
    let identify_data = admin.identify_controller()?;
    let identity = Identity::parse(&identify_data);
    let quirks = parameters::quirks_of(device, Some(&identity))?;
    admin.hardware.set_quirks(quirks);
    let cpus = kernel::cpu::nr_cpu_ids().try_into().unwrap_or(u16::MAX);
    let granted = match legacy {
        Some(legacy) => legacy.granted,
        None => admin.request_queues(cpus, direct::queues_wanted())?,
    };
    let for_cpus = |queues: u16| queues.saturating_sub(parameters::DIRECT_QUEUES.value());
    let plan = |vectors| {
        Layout::new(
            cpus,
            for_cpus(granted.submission_queues),
            for_cpus(granted.completion_queues),
            vectors,
        )
    };
    drop(first_vector);
    let wanted = plan(u16::MAX).interrupt.count.saturating_add(1);
    let mut interrupts = admin_interrupts(device, &admin, number, wanted)?;
    admin.hardware.function.save_configuration()?;

    let effects = identity
        .effects_log
        .then(|| admin.log(Sender::Owner, Page::EFFECTS));
    let dma_limit = dma::best_mapping_size(device.as_ref())
        .try_into()
        .unwrap_or(u32::MAX);
    let facts = Facts {
        number,
        cpus,
        identity,
        range_limits: admin.range_limits()?,
        effects: effects.transpose()?.flatten().unwrap_or_default(),
        granted,
        layout: plan(interrupts.count().try_into()?),
        max_transfer: identity.max_transfer.min(dma_limit),
    };
    let cpu_of = |vector: u16| interrupts.first_cpu(vector.into());
    let controller = Controller::new(device.as_ref(), admin, supervisor, facts, cpu_of)?;
    for (index, queue) in controller.queues.iter().enumerate() {
        if let Some(vector) = queue.place.vector {
            let (id, handler) = (
                queue.place.completion_queue,
                Interrupt::Queue(controller.clone(), index),
            );
            interrupts.request(vector.into(), fmt!("nvmeq{number}q{id}"), handler)?;
        }
    }
    controller.start(&identify_data, legacy)?;
    Ok((controller, interrupts))
}

fn tag_set(
    device: &pci::Device<Bound>,
    controller: &Arc<Controller>,
) -> Result<Arc<TagSet<Controller>>> {
    let layout = &controller.facts.layout;
    let shape = Shape {
        interrupt_queues: layout.interrupt.count.into(),
        first_vector: layout.own_vectors.then_some(1),
        poll_queues: layout.poll.count.into(),
        depth: TAGS.into(),
        max_segments: MAX_SEGMENTS,
        timeout_jiffies: lifecycle::io_timeout_jiffies(),
    };
    TagSet::new(device.as_ref(), controller.clone(), shape)
}

impl<'a> Binding<'a> {
    fn new(device: &'a pci::Device<Core<'_>>) -> Result<Self> {
        let quirks = parameters::quirks_of(device, None)?;
        if quirks.has(Quirks::UNSUPPORTED) {
            dev_info!(
                device,
                "leaving this drive alone: it is marked unsupported\n"
            );
            return Err(ENODEV);
        }
        let handle = Handle::new()?;
        let minor = Minor::new(handle.clone())?;
        let number = minor.number();
        let (controller, interrupts) = start_controller(device, quirks, number)?;
        let timer = Connected::new(controller.clone());
        let tag_set = tag_set(device, &controller)?;
        let drive = Drive::new(controller.clone(), tag_set.clone(), handle)?;

        let files = DeviceFiles::new(&drive, attributes::FILES)?;
        let mut member = Member::new(&minor, controller.device(), fmt!("nvmeq{number}"), files)?;
        controller.member.populate(member.device().into());
        let tuning = Tuning::directory(member.device(), drive.clone())?;
        let thermometer = Arc::new(Thermometer(controller.clone()), GFP_KERNEL)?;
        let files = DeviceFiles::new(&thermometer, thermometer.files())?;
        let sensor = Sensor::new(member.device(), c"nvme", files)?;
        let latency_tolerance = controller
            .latency_tolerance()
            .map(|initial| member.latency_tolerance(controller.clone(), initial))
            .transpose()?;

        let running = Running(drive.clone());
        drive.handle.open(drive.clone());
        let supervisor = Supervisor {
            controller: controller.clone(),
            tag_set,
        };
        let supervisor = Thread::spawn(fmt!("nvmeq{number}-watch"), supervisor)?;
        let unparker = Thread::spawn(fmt!("nvmeq{number}-unpark"), Unparker(controller.clone()))?;
        let serving = Serving(drive.clone());
        let scanner = Thread::spawn(fmt!("nvmeq{number}-scan"), Scanner(drive.clone()))?;

        let (identity, layout) = (&controller.facts.identity, &controller.facts.layout);
        let (model, interrupting, polled) =
            (identity.model, layout.interrupt.count, layout.poll.count);
        dev_info!(
            device,
            "nvmeq{number}: {}, {interrupting} interrupt and {polled} poll queue sets\n",
            format_args!("{model}")
        );
        if drive.scan().is_err() {
            controller.scanner.signal();
        }

        Ok(Self {
            _scanner: scanner,
            _serving: serving,
            _unparker: unparker,
            _supervisor: supervisor,
            running,
            _latency_tolerance: latency_tolerance,
            _sensor: sensor,
            _tuning: tuning,
            _member: member,
            _timer: timer,
            _interrupts: interrupts,
            _minor: minor,
        })
    }

    fn drive(&self) -> &Drive {
        &self.running.0
    }

    fn controller(&self) -> &Controller {
        &self.drive().controller
    }
}

impl Drop for Binding<'_> {
    fn drop(&mut self) {
        let controller = self.controller();
        controller.drain(Drain::Removal, true);
        // What follows waits for I/O, which must fail at once if the drive cannot do it.
        let mut life = controller.lifecycle.lock();
        if !controller.hardware().function.is_present() {
            controller.abandon(&mut life, "it has been removed");
        } else if controller.state() == State::Suspended {
            controller.abandon(&mut life, "it was not resumed");
        }
    }
}
