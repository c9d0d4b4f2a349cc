// SPDX-License-Identifier: GPL-2.0

//! The description of a drive. Times are in nanoseconds and sizes in bytes.

mod error;
mod keys;
mod presets;
mod toml;
pub mod units;
mod validate;

pub use error::ProfileError;
pub use presets::preset_names;
pub use typed_text::printable;

use units::{GIB, KIB, MS};

/// A whole drive. The default has no delays.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// One line for people.
    pub description: String,
    /// Multiplies every time of the flash and of a command: 100 is slow motion, 0 no delays.
    pub time_scale: f64,
    /// Seeds the variability of the dies and the ageing.
    pub seed: u64,
    /// What the host sees.
    pub controller: Controller,
    /// The chips.
    pub flash: Flash,
    /// The translation layer.
    pub ftl: Ftl,
    /// Laid out on the flash one after the other.
    pub namespaces: Vec<Namespace>,
}

/// The NVMe controller. Timing depends only on `overhead_ns` and `volatile_cache`.
#[derive(Clone, Debug, PartialEq)]
pub struct Controller {
    /// The model number.
    pub model: String,
    /// The serial number, from which the other identifiers derive; `auto` lets the emulator pick.
    pub serial: String,
    /// The firmware revision.
    pub firmware: String,
    /// The PCI vendor.
    pub vendor_id: u16,
    /// The PCI device.
    pub device_id: u16,
    /// The revision of the specification that it follows.
    pub version: Version,
    /// The most I/O submission queues, and completion queues.
    pub io_queues: u16,
    /// MSI-X vectors; 0 leaves only the interrupt pin.
    pub vectors: u16,
    /// The most entries in a queue.
    pub queue_entries: u32,
    /// The distance between two doorbells.
    pub doorbell_stride: u64,
    /// The most data in one command; 0 reports no limit.
    pub max_transfer: u64,
    /// The most I/O commands fetched and not yet completed. Arbitration decides among the rest.
    pub max_in_flight: u32,
    /// The mechanisms on offer.
    pub arbitration: Arbitration,
    /// Added to every request.
    pub overhead_ns: u64,
    /// From enabling to ready.
    pub ready_ns: u64,
    /// How long the host is told to wait for ready.
    pub ready_timeout_ns: u64,
    /// How much of the latest unflushed data a power loss drops. With 0 the write buffer is
    /// protected, and a flush costs nothing.
    pub volatile_cache: u64,
    /// Offers Doorbell Buffer Config.
    pub shadow_doorbells: bool,
    /// Takes scatter gather lists as well as PRPs.
    pub sgl: bool,
    /// Offers Dataset Management.
    pub discard: bool,
    /// Offers Write Zeroes.
    pub write_zeroes: bool,
    /// The size of the host memory buffer that it asks for.
    pub host_memory: u64,
    /// Offers sleep states and autonomous transitions to them.
    pub apst: bool,
    /// In degrees Celsius.
    pub temperature: i16,
    /// What the namespaces report as EUI-64, NGUID and UUID.
    pub identifiers: Identifiers,
    /// The highest valid namespace id.
    pub max_namespaces: u32,
}

/// Geometry and times of the flash.
#[derive(Clone, Debug, PartialEq)]
pub struct Flash {
    /// Buses to the dies.
    pub channels: u32,
    /// Dies on each.
    pub dies_per_channel: u32,
    /// Planes in each.
    pub planes_per_die: u32,
    /// Whether the planes of a die work at the same time.
    pub independent_planes: bool,
    /// Pages that are erased together.
    pub pages_per_block: u32,
    /// The unit of reading, programming and mapping.
    pub page_size: u64,
    /// Moving a page over a channel.
    pub transfer_ns: u64,
    /// Reading a lower page.
    pub read_ns: u64,
    /// Programming a lower page.
    pub program_ns: u64,
    /// Reading an upper page; 0 for the same as a lower one.
    pub upper_read_ns: u64,
    /// Programming an upper page; 0 for the same as a lower one.
    pub upper_program_ns: u64,
    /// Erasing a block.
    pub erase_ns: u64,
    /// Page registers in a plane.
    pub registers: Registers,
    /// Each die is slower or faster by up to this fraction.
    pub variability: f64,
    /// The size of the write buffer; 0 for none.
    pub write_buffer: u64,
}

/// The flash translation layer.
#[derive(Clone, Debug, PartialEq)]
pub struct Ftl {
    /// Which one.
    pub kind: FtlKind,
    /// Which plane a write goes to.
    pub placement: Placement,
    /// Flash beyond the capacity, as a fraction of the capacity.
    pub over_provisioning: f64,
    /// What a collection holds up.
    pub gc_blocking: GcBlocking,
    /// Starts as after long random writing, with collection in its steady state.
    pub aged: bool,
    /// Trimming one range.
    pub trim_ns: u64,
    /// A zone is one block on each of this many planes.
    pub planes_per_zone: u32,
}

/// One namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct Namespace {
    /// Its id, from 1.
    pub id: u32,
    /// Its capacity.
    pub size: u64,
    /// The data in one logical block.
    pub block_size: u64,
    /// The metadata of one logical block, in a buffer of its own.
    pub metadata: u64,
}

/// Declares an enum along with the word for each variant in a profile.
macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($(#[$vdoc:meta])* $variant:ident = $word:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name {
            $($(#[$vdoc])* $variant,)*
        }

        impl units::Words for $name {
            const WORDS: &'static [(&'static str, Self)] = &[$(($word, Self::$variant),)*];
        }
    )*};
}

choices! {
    /// A revision of the NVMe specification.
    Version {
        /// Without namespace lists or identifier descriptors.
        V1_0 = "1.0",
        /// What most drives in use follow.
        V1_4 = "1.4",
        /// With command sets, which zones need.
        V2_0 = "2.0",
    }
    /// The arbitration mechanisms beside round robin.
    Arbitration {
        /// None.
        RoundRobin = "round-robin",
        /// Weighted round robin with an urgent class.
        Wrr = "wrr",
        /// That, and deficit round robin by bytes as the vendor-specific mechanism.
        WrrAndDrr = "wrr+drr",
        /// Advertises weighted round robin, and does plain round robin.
        Ignored = "ignored",
    }
    /// The quality of the namespace identifiers.
    Identifiers {
        /// Different for each serial number and namespace.
        Unique = "unique",
        /// Not reported.
        None = "none",
        /// The same on every namespace of every drive.
        Bogus = "bogus",
    }
    /// The page registers of a plane.
    Registers {
        /// A plane waits while its page crosses the channel.
        Single = "single",
        /// A cache register lets the transfer overlap the next read or program.
        Double = "double",
    }
    /// A translation layer.
    FtlKind {
        /// Page mapping with greedy garbage collection.
        Page = "page",
        /// Addresses map straight to flash, and the host manages it as zones.
        Zoned = "zoned",
    }
    /// How page mapping picks a plane.
    Placement {
        /// The page number modulo the planes, whatever was written before.
        Striped = "striped",
        /// The planes in turn.
        RoundRobin = "round-robin",
    }
    /// What waits for a garbage collection.
    GcBlocking {
        /// All of the flash.
        Controller = "controller",
        /// The planes on the same channel.
        Channel = "channel",
        /// Only the plane.
        Plane = "plane",
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            description: String::new(),
            time_scale: 1.0,
            seed: 1,
            controller: Controller::default(),
            flash: Flash::default(),
            ftl: Ftl::default(),
            namespaces: vec![Namespace::with_id(1)],
        }
    }
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            model: "ssd-emu".into(),
            serial: "auto".into(),
            firmware: "1.0".into(),
            vendor_id: 0x1b36,
            device_id: 0x7e5d,
            version: Version::V1_4,
            io_queues: 64,
            vectors: 65,
            queue_entries: 1024,
            doorbell_stride: 4,
            max_transfer: 512 * KIB,
            max_in_flight: 65536,
            arbitration: Arbitration::WrrAndDrr,
            overhead_ns: 0,
            ready_ns: 0,
            ready_timeout_ns: 5000 * MS,
            volatile_cache: 0,
            shadow_doorbells: false,
            sgl: false,
            discard: true,
            write_zeroes: true,
            host_memory: 0,
            apst: false,
            temperature: 35,
            identifiers: Identifiers::Unique,
            max_namespaces: 32,
        }
    }
}

impl Default for Flash {
    fn default() -> Self {
        Self {
            channels: 8,
            dies_per_channel: 1,
            planes_per_die: 1,
            independent_planes: true,
            pages_per_block: 256,
            page_size: 4 * KIB,
            transfer_ns: 0,
            read_ns: 0,
            program_ns: 0,
            upper_read_ns: 0,
            upper_program_ns: 0,
            erase_ns: 0,
            registers: Registers::Single,
            variability: 0.0,
            write_buffer: 0,
        }
    }
}

impl Default for Ftl {
    fn default() -> Self {
        Self {
            kind: FtlKind::Page,
            placement: Placement::Striped,
            over_provisioning: 0.25,
            gc_blocking: GcBlocking::Plane,
            aged: false,
            trim_ns: 0,
            planes_per_zone: 1,
        }
    }
}

impl Namespace {
    /// 1 GiB in blocks of 512 bytes.
    pub fn with_id(id: u32) -> Self {
        Self {
            id,
            size: GIB,
            block_size: 512,
            metadata: 0,
        }
    }
}

impl Flash {
    /// The dies of the whole drive.
    pub fn dies(&self) -> u32 {
        self.channels.saturating_mul(self.dies_per_channel)
    }

    /// The planes of the whole drive.
    pub fn planes(&self) -> u32 {
        self.dies().saturating_mul(self.planes_per_die)
    }
}

impl Profile {
    /// A 1 GiB drive of `dies` independent dies that take these times for 4 KiB, with no buffer.
    pub fn simple(dies: u32, read_ns: u64, program_ns: u64) -> Self {
        Self {
            flash: Flash {
                channels: dies,
                read_ns,
                program_ns,
                erase_ns: program_ns.saturating_mul(5),
                ..Flash::default()
            },
            ..Self::default()
        }
    }

    /// The bytes of all namespaces.
    pub fn capacity(&self) -> u64 {
        let sizes = self.namespaces.iter().map(|namespace| namespace.size);
        sizes.fold(0, u64::saturating_add)
    }

    /// The bytes in a zone, if the drive is zoned.
    pub fn zone_size(&self) -> Option<u64> {
        let pages = u64::from(self.ftl.planes_per_zone) * u64::from(self.flash.pages_per_block);
        (self.ftl.kind == FtlKind::Zoned).then(|| pages.saturating_mul(self.flash.page_size))
    }

    pub(crate) fn pages(&self) -> u64 {
        self.capacity().div_ceil(self.flash.page_size)
    }

    pub(crate) fn scaled(&self, ns: u64) -> u64 {
        (ns as f64 * self.time_scale).round() as u64
    }
}
