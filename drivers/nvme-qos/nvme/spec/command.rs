// SPDX-License-Identifier: GPL-2.0

//! Submission queue entries.

/// Opcodes of the admin command set.
#[allow(missing_docs)]
pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const ASYNC_EVENT: u8 = 0x0c;
    pub const MANAGE_NAMESPACE: u8 = 0x0d;
    pub const ATTACH_NAMESPACE: u8 = 0x15;
    pub const SHADOW_DOORBELLS: u8 = 0x7c;
    pub const FORMAT: u8 = 0x80;
    pub const SECURITY_RECEIVE: u8 = 0x82;
    pub const SANITIZE: u8 = 0x84;
}

/// Opcodes of the NVM command set.
#[allow(missing_docs)]
pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const WRITE_UNCORRECTABLE: u8 = 0x04;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const VERIFY: u8 = 0x0c;
}

/// Which structure Identify returns (CNS).
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Structure {
    Namespace = 0x00,
    Controller = 0x01,
    ActiveNamespaces = 0x02,
    NamespaceDescriptors = 0x03,
    CommandSetNamespace = 0x05,
    CommandSetController = 0x06,
    IndependentNamespace = 0x08,
}

/// Feature identifiers.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Feature {
    Arbitration = 0x01,
    QueueCount = 0x07,
    AsyncEvents = 0x0b,
    AutonomousPower = 0x0c,
    HostMemory = 0x0d,
    KeepAlive = 0x0f,
    HostBehaviour = 0x16,
}

/// The priority of a submission queue under weighted arbitration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Priority {
    Urgent,
    High,
    Medium,
    Low,
}

/// Stands for the controller as a whole, or for all of its namespaces.
pub const ALL_NAMESPACES: u32 = u32::MAX;

const PHYSICALLY_CONTIGUOUS: u32 = 1 << 0;
const INTERRUPTS_ENABLED: u32 = 1 << 1;
const DEALLOCATE_RANGES: u32 = 1 << 2;
const DEALLOCATE_ZEROED: u32 = 1 << 25;
const FORCE_UNIT_ACCESS: u32 = 1 << 30;

/// The form of a data pointer, as its bits in the first word of a command (PSDT).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u64)]
pub enum Form {
    /// Physical region pages.
    #[default]
    Pages = 0,
    /// A scatter gather list of one data block descriptor.
    Descriptor = 1 << 14,
}

/// Where a command's data is: two physical region page entries, or one data block descriptor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataPointer {
    /// The first byte.
    pub first: u64,
    /// The second page, or the list of all pages but the first. Of a descriptor, the length.
    pub second: u64,
    /// Which of the two it is.
    pub form: Form,
}

impl DataPointer {
    /// For data within one page, or for a contiguous queue.
    pub fn single(first: u64) -> Self {
        Self::pages(first, 0)
    }

    /// Two physical region page entries.
    #[inline]
    pub fn pages(first: u64, second: u64) -> Self {
        Self {
            first,
            second,
            form: Form::Pages,
        }
    }

    /// For contiguous data, if that needs no list: it lies within two pages, or the controller
    /// `takes_descriptors`.
    #[inline(always)]
    pub fn contiguous(first: u64, bytes: u32, takes_descriptors: bool) -> Option<Self> {
        const PAGE: u64 = super::PAGE_SIZE as u64;
        let end = first % PAGE + u64::from(bytes);
        if end <= PAGE {
            Some(Self::pages(first, 0))
        } else if end <= 2 * PAGE {
            Some(Self::pages(first, (first | (PAGE - 1)).wrapping_add(1)))
        } else {
            takes_descriptors.then_some(Self {
                first,
                second: bytes.into(),
                form: Form::Descriptor,
            })
        }
    }
}

/// A command, without its identifier.
#[derive(Clone, Copy, Debug, Default)]
pub struct Command {
    /// One of [`admin`] or [`nvm`], or whatever a user passes through.
    pub opcode: u8,
    /// The namespace, or 0.
    pub namespace: u32,
    /// Command dwords 2 and 3.
    pub extra: [u32; 2],
    /// The data.
    pub data: DataPointer,
    /// Command dwords 10 to 15.
    pub dwords: [u32; 6],
}

#[inline]
fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | (u64::from(high) << 32)
}

#[inline]
fn split(value: u64) -> (u32, u32) {
    (value as u32, (value >> 32) as u32)
}

#[inline]
fn halves(low: u16, high: u16) -> u32 {
    u32::from(low) | (u32::from(high) << 16)
}

impl Command {
    #[inline]
    fn new(opcode: u8, namespace: u32, [cdw10, cdw11, cdw12]: [u32; 3]) -> Self {
        Self {
            opcode,
            namespace,
            dwords: [cdw10, cdw11, cdw12, 0, 0, 0],
            ..Self::default()
        }
    }

    /// Sets the data pointer.
    #[inline]
    pub fn with_data(self, data: DataPointer) -> Self {
        Self { data, ..self }
    }

    /// Whether data goes to the controller, which the opcode's lowest bit tells.
    pub fn sends_data(&self) -> bool {
        self.opcode & 1 != 0
    }

    /// The queue entry, in little-endian words.
    #[inline(always)]
    pub fn encode(&self, id: u16) -> [u64; 8] {
        let [cdw2, cdw3] = self.extra;
        let [cdw10, cdw11, cdw12, cdw13, cdw14, cdw15] = self.dwords;
        [
            (join(halves(self.opcode.into(), id), self.namespace) | self.data.form as u64).to_le(),
            join(cdw2, cdw3).to_le(),
            0,
            self.data.first.to_le(),
            self.data.second.to_le(),
            join(cdw10, cdw11).to_le(),
            join(cdw12, cdw13).to_le(),
            join(cdw14, cdw15).to_le(),
        ]
    }

    #[inline]
    fn range(opcode: u8, namespace: u32, first_block: u64, blocks: u32, flags: u32) -> Self {
        let (low, high) = split(first_block);
        let count = blocks.wrapping_sub(1) & 0xffff;
        Self::new(opcode, namespace, [low, high, count | flags])
    }

    /// Reads or writes between 1 and 65,536 blocks.
    #[inline]
    pub fn transfer(opcode: u8, namespace: u32, first_block: u64, blocks: u32, fua: bool) -> Self {
        let flags = if fua { FORCE_UNIT_ACCESS } else { 0 };
        Self::range(opcode, namespace, first_block, blocks, flags)
    }

    /// Zeroes between 1 and 65,536 blocks.
    pub fn write_zeroes(namespace: u32, first: u64, blocks: u32, unmap: bool, fua: bool) -> Self {
        let unmap = if unmap { DEALLOCATE_ZEROED } else { 0 };
        let fua = if fua { FORCE_UNIT_ACCESS } else { 0 };
        Self::range(nvm::WRITE_ZEROES, namespace, first, blocks, unmap | fua)
    }

    /// Empties the volatile write cache.
    pub fn flush(namespace: u32) -> Self {
        Self::new(nvm::FLUSH, namespace, [0; 3])
    }

    /// Deallocates the one [`Self::discard_range`] that the data holds.
    pub fn discard(namespace: u32) -> Self {
        Self::new(
            nvm::DATASET_MANAGEMENT,
            namespace,
            [0, DEALLOCATE_RANGES, 0],
        )
    }

    /// The data of [`Self::discard`].
    pub fn discard_range(first_block: u64, blocks: u32) -> [u64; 2] {
        [join(0, blocks), first_block]
    }

    /// Asks for a structure of 4 KiB.
    pub fn identify(structure: Structure, namespace: u32) -> Self {
        Self::new(admin::IDENTIFY, namespace, [structure as u32, 0, 0])
    }

    /// Reads the start of a log page, which also clears the event that it belongs to.
    pub fn get_log(page: u8, bytes: u16) -> Self {
        let dwords = (bytes / 4).saturating_sub(1);
        Self::new(
            admin::GET_LOG,
            ALL_NAMESPACES,
            [halves(page.into(), dwords), 0, 0],
        )
    }

    /// Sets a feature until the next reset.
    pub fn set_feature(feature: Feature, value: u32) -> Self {
        Self::new(admin::SET_FEATURES, 0, [feature as u32, value, 0])
    }

    /// Asks for `count` submission queues and as many completion queues.
    pub fn request_queues(count: u16) -> Self {
        let count = count.saturating_sub(1);
        Self::set_feature(Feature::QueueCount, halves(count, count))
    }

    /// Sets the weights of the high, medium and low priority, each from 1 to 256.
    ///
    /// The burst is one command, the finest interleaving that there is.
    pub fn set_weights(weights: [u32; 3]) -> Self {
        let [high, medium, low] = weights.map(|weight| weight.saturating_sub(1) as u8);
        Self::set_feature(
            Feature::Arbitration,
            u32::from_be_bytes([high, medium, low, 0]),
        )
    }

    /// Lends `pages` of memory, described by `count` entries at `list`. `returning` promises that
    /// they are as the controller left them.
    pub fn lend_memory(pages: u32, list: u64, count: u32, returning: bool) -> Self {
        let (low, high) = split(list);
        let flags = 1 | (u32::from(returning) << 1);
        Self {
            dwords: [Feature::HostMemory as u32, flags, pages, low, high, count],
            ..Self::set_feature(Feature::HostMemory, 0)
        }
    }

    /// Creates a completion queue, which interrupts if it has a `vector`.
    pub fn create_completion_queue(id: u16, ring: u64, entries: u16, vector: Option<u16>) -> Self {
        let interrupt = vector.map_or(0, |vector| halves(0, vector) | INTERRUPTS_ENABLED);
        let size = halves(id, entries.saturating_sub(1));
        Self::new(
            admin::CREATE_CQ,
            0,
            [size, interrupt | PHYSICALLY_CONTIGUOUS, 0],
        )
        .with_data(DataPointer::single(ring))
    }

    /// Creates a submission queue.
    pub fn create_submission_queue(
        id: u16,
        ring: u64,
        entries: u16,
        completion_queue: u16,
        priority: Priority,
    ) -> Self {
        let size = halves(id, entries.saturating_sub(1));
        let flags = halves((priority as u16) << 1, completion_queue) | PHYSICALLY_CONTIGUOUS;
        Self::new(admin::CREATE_SQ, 0, [size, flags, 0]).with_data(DataPointer::single(ring))
    }

    /// Deletes a queue, with [`admin::DELETE_SQ`] or [`admin::DELETE_CQ`].
    pub fn delete_queue(opcode: u8, id: u16) -> Self {
        Self::new(opcode, 0, [id.into(), 0, 0])
    }

    /// Asks the controller to give up a command.
    pub fn abort(queue: u16, id: u16) -> Self {
        Self::new(admin::ABORT, 0, [halves(queue, id), 0, 0])
    }

    /// Completes when the controller has something to report.
    pub fn async_event() -> Self {
        Self::new(admin::ASYNC_EVENT, 0, [0; 3])
    }

    /// Tells the controller of the shadow doorbell and event index pages.
    pub fn shadow_doorbells(doorbells: u64, events: u64) -> Self {
        Self::new(admin::SHADOW_DOORBELLS, 0, [0; 3])
            .with_data(DataPointer::pages(doorbells, events))
    }
}
