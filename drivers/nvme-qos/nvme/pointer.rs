// SPDX-License-Identifier: GPL-2.0

//! Data pointers of commands, with the memory behind them.

use super::spec::{
    command::{Command, DataPointer},
    prp::{list_bytes, Entries, Gap},
    quirks::Quirks,
    MAX_TRANSFER, PAGE_SIZE,
};
use crate::abstractions::dma::{Block, Pool, Wait};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    sync::Arc,
};

const PAGE: usize = PAGE_SIZE as usize;

/// Enough for 128 KiB, which most requests do not exceed.
const SMALL_LIST: usize = 256;

/// Why there is no data pointer.
pub(crate) enum Obstacle {
    /// Memory is short until other commands complete.
    Busy,
    /// The data's layout cannot be expressed.
    Gap,
}

impl From<Gap> for Obstacle {
    fn from(_: Gap) -> Self {
        Self::Gap
    }
}

/// How much a command will transfer. The drive tells a list from a page of data by that alone.
#[derive(Clone, Copy)]
pub(crate) enum Length {
    Exact(u32),
    /// On a privileged user's word. The drive may take the list for data, so it shares no page.
    Claimed(u32),
}

/// A data pointer that stays valid while this exists.
#[derive(Default)]
pub(crate) struct Pointer {
    data: DataPointer,
    _memory: Option<Block>,
}

impl Pointer {
    /// For a pointer that leads to no memory of its own.
    #[inline(always)]
    pub(crate) fn direct(data: DataPointer) -> Self {
        Self {
            data,
            _memory: None,
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> DataPointer {
        self.data
    }
}

/// Memory for PRP lists. Each pool has a block in hand, so some command can always proceed.
pub(crate) struct Pools {
    small: Arc<Pool>,
    page: Arc<Pool>,
    /// For lists of several pages, if the drive takes transfers that need them.
    chain: Option<Arc<Pool>>,
}

impl Pools {
    pub(crate) fn new(device: &Device<Bound>, quirks: Quirks, max_transfer: u32) -> Result<Self> {
        let align = match quirks.has(Quirks::LIST_ALIGN_512) {
            true => 512,
            false => SMALL_LIST,
        };
        let longest = list_bytes(max_transfer.min(MAX_TRANSFER) as usize / PAGE);
        let chain = (longest > PAGE).then(|| Pool::new(device, c"prp chain", longest, PAGE));
        Ok(Self {
            small: Pool::new(device, c"prp small", SMALL_LIST, align)?,
            page: Pool::new(device, c"prp page", PAGE, PAGE)?,
            chain: chain.transpose()?,
        })
    }

    /// A zeroed page.
    pub(super) fn page(&self, wait: Wait) -> Result<Block> {
        let mut page = Block::new(&self.page, wait)?;
        page.zero();
        Ok(page)
    }

    /// Points to `length` bytes from `offset` into `segments`, which are addresses with lengths.
    #[inline(always)]
    pub(crate) fn point_to(
        &self,
        segments: impl Iterator<Item = (u64, u32)>,
        offset: u32,
        length: Length,
        wait: Wait,
    ) -> Result<Pointer, Obstacle> {
        let (Length::Exact(bytes) | Length::Claimed(bytes)) = length;
        let (first, mut rest) = Entries::new(segments, offset, bytes)?;
        let (second, list) = match rest.remaining() {
            0 => (0, None),
            1 => (rest.next_page()?, None),
            _ => self
                .list(rest, length, wait)
                .map(|list| (list.address(), Some(list)))?,
        };
        Ok(Pointer {
            data: DataPointer::pages(first, second),
            _memory: list,
        })
    }

    #[inline(always)]
    fn list(
        &self,
        entries: Entries<impl Iterator<Item = (u64, u32)>>,
        length: Length,
        wait: Wait,
    ) -> Result<Block, Obstacle> {
        let pool = match list_bytes(entries.remaining()) {
            ..=SMALL_LIST if matches!(length, Length::Exact(_)) => &self.small,
            bytes if bytes <= PAGE => &self.page,
            _ => self.chain.as_ref().ok_or(Gap)?,
        };
        let mut list = Block::new(pool, wait).map_err(|_| Obstacle::Busy)?;
        let (address, words) = (list.address(), list.words());
        entries.fill_list(address, |index, entry| {
            words
                .get(index)
                .map(|word| word.set(entry.to_le()))
                .ok_or(Gap)
        })?;
        Ok(list)
    }

    /// Points to the range for [`Command::discard`].
    pub(crate) fn discard_range(&self, first_block: u64, blocks: u32) -> Result<Pointer, Obstacle> {
        // Some drives read a whole page of ranges, however many they are told of.
        let mut page = self.page(Wait::Never).map_err(|_| Obstacle::Busy)?;
        let range = Command::discard_range(first_block, blocks);
        for (word, value) in page.words().iter().zip(range) {
            word.set(value.to_le());
        }
        Ok(Pointer {
            data: DataPointer::single(page.address()),
            _memory: Some(page),
        })
    }
}
