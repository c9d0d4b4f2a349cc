// SPDX-License-Identifier: GPL-2.0

//! Requests in, completion times out.

use crate::buffer::WriteBuffer;
use crate::flash::Flash;
use crate::ftl::{self, Ftl};
use crate::{Profile, ProfileError};

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads each page from flash, written before or not, unless the write buffer holds it.
    Read,
    /// Done once the write buffer has the data or, without one, once it is in flash.
    Write,
    /// A write that has to survive a power loss (force unit access).
    WriteThrough,
    /// Costs what a write costs. Zeroing by deallocation is a [`Op::Trim`].
    WriteZeroes,
    /// Unmaps the whole pages of the range. On a zoned drive, erases its zones.
    Trim,
    /// Empties a volatile write buffer.
    Flush,
}

/// An operation on a range of bytes. Offsets past the capacity wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What to do.
    pub op: Op,
    /// The first byte.
    pub offset: u64,
    /// How many bytes. A part of a page costs as much as the page.
    pub len: u64,
}

impl Request {
    /// Any operation.
    pub fn new(op: Op, offset: u64, len: u64) -> Self {
        Self { op, offset, len }
    }

    /// An [`Op::Read`].
    pub fn read(offset: u64, len: u64) -> Self {
        Self::new(Op::Read, offset, len)
    }

    /// An [`Op::Write`].
    pub fn write(offset: u64, len: u64) -> Self {
        Self::new(Op::Write, offset, len)
    }

    /// An [`Op::Flush`].
    pub fn flush() -> Self {
        Self::new(Op::Flush, 0, 0)
    }
}

/// Counters since the drive was made. Ageing does not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The time for which dies worked or were held up by collection, summed over the dies.
    /// Divide a difference by [`Drive::dies`] and the time between to get utilisation.
    pub die_busy_ns: u64,
    /// Pages programmed for the host.
    pub host_pages: u64,
    /// Pages programmed by garbage collection.
    pub gc_pages: u64,
    /// Blocks erased.
    pub erases: u64,
}

impl Stats {
    /// Pages programmed for each page of the host's; 1 before the first.
    pub fn write_amplification(&self) -> f64 {
        1.0 + self.gc_pages as f64 / self.host_pages.max(1) as f64
    }
}

/// The timing of one drive.
pub struct Drive {
    flash: Flash,
    ftl: Box<dyn Ftl>,
    buffer: WriteBuffer,
    buffer_is_volatile: bool,
    page_shift: u32,
    pages: u64,
    dies: u32,
    overhead_ns: u64,
    trim_ns: u64,
}

impl Drive {
    /// Makes an idle drive at time 0. An aged one takes about 50 ms for each GiB.
    pub fn new(profile: &Profile) -> Result<Self, ProfileError> {
        profile.validate()?;
        let page_size = profile.flash.page_size;
        Ok(Self {
            flash: Flash::new(profile),
            ftl: ftl::new(profile),
            buffer: WriteBuffer::new((profile.flash.write_buffer / page_size) as usize),
            buffer_is_volatile: profile.controller.volatile_cache > 0,
            page_shift: page_size.ilog2(),
            pages: profile.pages(),
            dies: profile.flash.dies(),
            overhead_ns: profile.scaled(profile.controller.overhead_ns),
            trim_ns: profile.scaled(profile.ftl.trim_ns),
        })
    }

    /// How many dies the drive has.
    pub fn dies(&self) -> u32 {
        self.dies
    }

    /// The bytes that the host can address.
    pub fn capacity(&self) -> u64 {
        self.pages << self.page_shift
    }

    /// Starts `request` at `now` and returns when it completes, both in nanoseconds.
    ///
    /// Dies serve first come, first served, so a later request never changes the answer. A `now`
    /// before that of an earlier call counts as that one.
    pub fn submit(&mut self, now: u64, request: Request) -> u64 {
        let now = self.advance(now);
        let start = request.offset % self.capacity();
        let end = start + request.len.min(self.capacity());
        let done = match request.op {
            Op::Flush if self.buffer_is_volatile => {
                self.buffer.flush(&mut *self.ftl, &mut self.flash)
            }
            Op::Flush => now,
            _ if start == end => now,
            Op::Trim => self.trim(now, start, end),
            op => (start >> self.page_shift..=(end - 1) >> self.page_shift)
                .map(|page| self.access(now, op, page))
                .fold(now, u64::max),
        };
        done.max(now) + self.overhead_ns
    }

    /// The counters at `now`. Work that is queued for later is not in the busy time yet.
    pub fn stats(&mut self, now: u64) -> Stats {
        self.advance(now);
        Stats {
            die_busy_ns: self.flash.die_busy_ns(),
            host_pages: self.flash.wear.pages_programmed,
            gc_pages: self.flash.wear.pages_moved,
            erases: self.flash.wear.blocks_erased,
        }
    }

    fn advance(&mut self, now: u64) -> u64 {
        let now = self.flash.advance(now);
        self.buffer.catch_up(now, &mut *self.ftl, &mut self.flash);
        now
    }

    fn access(&mut self, now: u64, op: Op, page: u64) -> u64 {
        let page = page.checked_sub(self.pages).unwrap_or(page);
        let bypass = !self.buffer.exists() || (op == Op::WriteThrough && self.buffer_is_volatile);
        match op {
            Op::Read if self.buffer.holds(page) => now,
            Op::Read => self.flash.read(now, self.ftl.locate(page)),
            _ if bypass => self.ftl.write(&mut self.flash, now, page),
            _ => self
                .buffer
                .accept(now, page, &mut *self.ftl, &mut self.flash),
        }
    }

    fn trim(&mut self, now: u64, start: u64, end: u64) -> u64 {
        let pages = start.div_ceil(1 << self.page_shift)..(end >> self.page_shift).min(self.pages);
        if pages.is_empty() {
            return now + self.trim_ns;
        }
        self.buffer.discard(&pages);
        self.ftl.trim(&mut self.flash, now, pages) + self.trim_ns
    }
}
