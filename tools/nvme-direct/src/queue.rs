// SPDX-License-Identifier: GPL-2.0

//! The rings, and the slots whose commands go through them.

use crate::{grant, mapping::Mapping, Error, Revoked};
use nvme_abi::DirectInfo;
use nvme_spec::command::{nvm, Command, DataPointer};
use std::{
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::atomic::{
        fence,
        Ordering::{self, Acquire, SeqCst},
    },
    time::{Duration, Instant},
};

const PAGE: usize = nvme_spec::PAGE_SIZE as usize;
/// What one page of page addresses describes.
pub const LARGEST_BUFFER: usize = PAGE / size_of::<u64>() * PAGE;
const PHASE: u32 = 1 << 16;
/// Some microseconds, between two looks at the clock.
const SPINS: u32 = 256;

/// A command has ended, and its slot is free again.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// Its slot.
    pub slot: usize,
    /// The NVMe status code type and code.
    pub status: u16,
}

impl Completion {
    /// Whether the drive has done what it was asked.
    pub fn is_success(self) -> bool {
        self.status == 0
    }
}

struct Slot {
    buffer: *mut u8,
    /// Where the drive finds the first page, the second, and the list of all but the first.
    addresses: [u64; 3],
    is_in_drive: bool,
}

/// A position in a ring, and where to tell the drive of it.
struct Cursor {
    position: usize,
    announced: usize,
    doorbell: *mut u32,
    shadow: Option<*mut u32>,
}

impl Cursor {
    fn new(view: &Mapping, doorbell: u64, shadow: u64) -> Result<Self, Error> {
        Ok(Self {
            position: 0,
            announced: 0,
            doorbell: view.part(doorbell, 1)?,
            shadow: (shadow != 0).then(|| view.part(shadow, 1)).transpose()?,
        })
    }

    /// Moves on, and returns whether that wrapped around.
    #[inline]
    fn advance(&mut self, entries: usize) -> bool {
        let wraps = self.position + 1 == entries;
        self.position = if wraps { 0 } else { self.position + 1 };
        wraps
    }

    #[inline]
    fn announce(&mut self) {
        if std::mem::replace(&mut self.announced, self.position) == self.position {
            return;
        }
        for word in self.shadow.into_iter().chain([self.doorbell]) {
            order_for_drive(SeqCst);
            // SAFETY: The word is in the view, which the queue that has this cursor keeps mapped.
            unsafe { word.write_volatile((self.position as u32).to_le()) };
        }
    }
}

/// A fence that holds towards the drive too. On arm64 the usual one is only among the CPUs.
#[inline]
fn order_for_drive(ordering: Ordering) {
    fence(ordering);
    #[cfg(target_arch = "aarch64")]
    // SAFETY: A barrier changes no state.
    unsafe {
        std::arch::asm!("dmb osh", options(nostack, preserves_flags));
    }
}

/// A private pair of queues. Dropping it stops them before the buffers go.
///
/// # Invariants
///
/// All pointers are into the two mappings, and the rings have `entries` entries, which is more than
/// there are slots. The drive reaches a slot's buffer only while that `is_in_drive`.
pub struct Queue {
    /// First, as closing it waits until the drive has let go.
    grant: Option<OwnedFd>,
    _view: Mapping,
    _memory: Mapping,
    description: DirectInfo,
    status: *const u32,
    submissions: *mut [u64; 8],
    completions: *const [u32; 4],
    entries: usize,
    tail: Cursor,
    head: Cursor,
    phase: u32,
    slots: Vec<Slot>,
    buffer_bytes: usize,
}

// SAFETY: The pointers are into mappings that the queue owns.
unsafe impl Send for Queue {}

/// Buffers of `buffer_bytes`, each followed by its list of pages if it needs one.
fn make_slots(
    grant: &OwnedFd,
    count: usize,
    buffer_bytes: usize,
) -> Result<(Mapping, Vec<Slot>), Error> {
    let pages = buffer_bytes.div_ceil(PAGE);
    let stride = (pages + usize::from(pages > 2)) * PAGE;
    let system_page = grant::page_size();
    let bytes = (count * stride).next_multiple_of(system_page);
    let memory = Mapping::new(None, bytes)?;
    let addresses = grant::register(grant, memory.part(0, bytes)?, bytes)?;
    let address = |offset: usize| addresses[offset / system_page] + (offset % system_page) as u64;

    let slot = |start: usize| {
        let mut addresses = [
            address(start),
            address(start + usize::from(pages > 1) * PAGE),
            0,
        ];
        if pages > 2 {
            addresses[2] = address(start + pages * PAGE);
            let list = memory.part::<u64>((start + pages * PAGE) as u64, pages - 1)?;
            for page in 1..pages {
                // SAFETY: The list has an entry for each page but the first.
                unsafe {
                    list.add(page - 1)
                        .write(address(start + page * PAGE).to_le())
                };
            }
        }
        Ok(Slot {
            buffer: memory.part(start as u64, buffer_bytes)?,
            addresses,
            is_in_drive: false,
        })
    };
    let slots = (0..count)
        .map(|index| slot(index * stride))
        .collect::<Result<_, _>>()?;
    Ok((memory, slots))
}

impl Queue {
    /// Opens queues on `disk` with `slots` buffers of `buffer_bytes` each. A drive with short
    /// queues gives fewer [slots](Self::slots).
    pub fn open(disk: impl AsRef<Path>, slots: usize, buffer_bytes: usize) -> Result<Self, Error> {
        if slots == 0 || !(1..=LARGEST_BUFFER).contains(&buffer_bytes) {
            return Err(Error::Invalid(
                "a queue needs a slot, and a buffer takes up to 2 MiB",
            ));
        }
        let (grant, description) = grant::open(disk.as_ref(), (slots as u64).saturating_add(1))?;
        let entries = description.entries as usize;
        let view = Mapping::new(Some(grant.as_fd()), description.bytes as usize)?;
        let (memory, slots) = make_slots(&grant, slots.min(entries - 1), buffer_bytes)?;
        let DirectInfo {
            doorbells, shadows, ..
        } = description;
        Ok(Self {
            status: view.part(0, 1)?,
            submissions: view.part(description.submissions, entries)?,
            completions: view.part(description.completions, entries)?,
            tail: Cursor::new(&view, doorbells[0], shadows[0])?,
            head: Cursor::new(&view, doorbells[1], shadows[1])?,
            grant: Some(grant),
            _view: view,
            _memory: memory,
            description,
            entries,
            phase: PHASE,
            slots,
            buffer_bytes,
        })
    }

    /// How many commands can be in the drive at once.
    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Offsets and lengths are multiples of this.
    pub fn block_size(&self) -> u64 {
        1 << self.description.block_shift
    }

    /// The size of the disk in bytes.
    pub fn capacity(&self) -> u64 {
        self.description.blocks << self.description.block_shift
    }

    #[inline]
    fn free_slot(&self, slot: usize) -> Result<&Slot, Error> {
        match self.slots.get(slot) {
            None => Err(Error::Invalid("there is no such slot")),
            Some(slot) if slot.is_in_drive => Err(Error::Busy),
            Some(slot) => Ok(slot),
        }
    }

    /// The buffer of a slot that the drive does not have.
    pub fn buffer(&mut self, slot: usize) -> Result<&mut [u8], Error> {
        let buffer = self.free_slot(slot)?.buffer;
        // SAFETY: The buffer has this size, and cannot go to the drive while `self` is borrowed.
        Ok(unsafe { std::slice::from_raw_parts_mut(buffer, self.buffer_bytes) })
    }

    /// Queues a read into the buffer of `slot`, for [`Self::submit`] to send.
    #[inline]
    pub fn read(&mut self, slot: usize, offset: u64, bytes: usize) -> Result<(), Error> {
        self.transfer(nvm::READ, slot, offset, bytes)
    }

    /// Queues a write from the buffer of `slot`. It is durable only after a flush.
    #[inline]
    pub fn write(&mut self, slot: usize, offset: u64, bytes: usize) -> Result<(), Error> {
        self.transfer(nvm::WRITE, slot, offset, bytes)
    }

    /// Queues a flush of the writes that have completed.
    pub fn flush(&mut self, slot: usize) -> Result<(), Error> {
        self.free_slot(slot)?;
        self.push(slot, &Command::flush(self.description.namespace as u32))
    }

    #[inline]
    fn transfer(
        &mut self,
        opcode: u8,
        slot: usize,
        offset: u64,
        bytes: usize,
    ) -> Result<(), Error> {
        let [first, second, list] = self.free_slot(slot)?.addresses;
        let (disk, length) = (&self.description, bytes as u64);
        if bytes == 0 || bytes > self.buffer_bytes || length > disk.max_transfer {
            return Err(Error::Invalid(
                "the length must fit the buffer and the drive's largest transfer",
            ));
        }
        if (offset | length) & (self.block_size() - 1) != 0 {
            return Err(Error::Invalid(
                "the offset and the length must be whole blocks",
            ));
        }
        if offset.saturating_add(length) > self.capacity() {
            return Err(Error::Invalid("the range must be within the disk"));
        }
        let second = [0, second, list][((bytes - 1) / PAGE).min(2)];
        let (block, blocks) = (
            offset >> disk.block_shift,
            (length >> disk.block_shift) as u32,
        );
        let command = Command::transfer(opcode, disk.namespace as u32, block, blocks, false);
        self.push(slot, &command.with_data(DataPointer::pages(first, second)))
    }

    #[inline]
    fn push(&mut self, slot: usize, command: &Command) -> Result<(), Error> {
        self.check()?;
        self.slots[slot].is_in_drive = true;
        // SAFETY: The tail is within the ring. The entry is free, as there are fewer slots.
        let entry = unsafe { self.submissions.add(self.tail.position) }.cast::<u64>();
        for (index, word) in command.encode(slot as u16).into_iter().enumerate() {
            // SAFETY: An entry has as many words as a command.
            unsafe { entry.add(index).write_volatile(word) };
        }
        self.tail.advance(self.entries);
        Ok(())
    }

    /// Sends the queued commands.
    #[inline]
    pub fn submit(&mut self) {
        // First, so that their completions find room.
        self.head.announce();
        self.tail.announce();
    }

    #[inline]
    fn check(&mut self) -> Result<(), Error> {
        // SAFETY: The status is in the view.
        match unsafe { self.status.read_volatile() } {
            0 => Ok(()),
            status => Err(self.give_up(status)),
        }
    }

    #[cold]
    fn give_up(&mut self, status: u32) -> Error {
        // Only once this returns is the drive sure to have let go of the buffers.
        self.grant = None;
        self.slots
            .iter_mut()
            .for_each(|slot| slot.is_in_drive = false);
        Error::Revoked(Revoked::from_status(status))
    }

    /// Takes the next completion, if there is one.
    #[inline]
    pub fn poll(&mut self) -> Result<Option<Completion>, Error> {
        // SAFETY: The head is within the ring.
        let entry = unsafe { &raw const (*self.completions.add(self.head.position))[3] };
        // SAFETY: As above.
        let word = u32::from_le(unsafe { entry.read_volatile() });
        // The data is valid only after the word. So is the status: a revoked ring shows anything.
        order_for_drive(Acquire);
        self.check()?;
        if word & PHASE != self.phase {
            return Ok(None);
        }
        if self.head.advance(self.entries) {
            self.phase ^= PHASE;
        }
        let slot = usize::from(word as u16);
        // A completion for no command is the drive's mistake.
        let known = self.slots.get_mut(slot).filter(|slot| slot.is_in_drive);
        Ok(known.map(|known| {
            known.is_in_drive = false;
            Completion {
                slot,
                status: (word >> 17) as u16 & 0x7ff,
            }
        }))
    }

    /// Submits, and polls until there is a completion.
    pub fn wait(&mut self, timeout: Duration) -> Result<Completion, Error> {
        self.submit();
        let mut started = None;
        loop {
            for _ in 0..SPINS {
                if let Some(completion) = self.poll()? {
                    return Ok(completion);
                }
                std::hint::spin_loop();
            }
            if started.get_or_insert_with(Instant::now).elapsed() >= timeout {
                return Err(Error::TimedOut);
            }
        }
    }
}
