// SPDX-License-Identifier: GPL-2.0

//! The memory that only a reset makes a controller forget: its admin rings and its shadow
//! doorbells. It is in pages that can outlive the module, where the platform has coherent DMA.

use super::spec::PAGE_SIZE;
use crate::abstractions::{
    coherent::Table,
    preserved::{Note, PreservedPages},
    view::View,
};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    sync::Arc,
    transmute::{AsBytes, FromBytes},
};

#[derive(Clone, Copy)]
pub(super) enum Area {
    Submissions,
    Completions,
    ShadowDoorbells,
    ShadowEvents,
}

impl Area {
    /// Each has a page of the CPU's to itself, as a process with direct access maps the shadow
    /// doorbells, and must not get the admin rings with them.
    fn offset(self) -> usize {
        self as usize * kernel::page::PAGE_SIZE
    }
}

pub(super) struct Preserved {
    pages: Option<Arc<PreservedPages>>,
    note: Option<Note>,
}

impl Preserved {
    pub(super) fn open(device: &Device<Bound>) -> Result<Self> {
        let bytes = Area::ShadowEvents.offset() + PAGE_SIZE as usize;
        let (pages, note) = match PreservedPages::open(device, bytes) {
            Ok((pages, note)) => (Some(pages), note),
            Err(error) if error == ENOTSUPP => (None, None),
            Err(error) => return Err(error),
        };
        Ok(Self { pages, note })
    }

    /// What the module before this one has left.
    pub(super) fn note(&self) -> Option<Note> {
        self.note
    }

    /// Fails with `ENOTSUPP` where nothing can outlive the module.
    pub(super) fn pages(&self) -> Result<&Arc<PreservedPages>> {
        self.pages.as_ref().ok_or(ENOTSUPP)
    }

    /// A table that may hold old entries.
    pub(super) fn table<W: AsBytes + FromBytes + Copy, const N: usize>(
        &self,
        device: &Device<Bound>,
        area: Area,
        count: usize,
    ) -> Result<Table<W, N>> {
        match &self.pages {
            Some(pages) => Table::within(pages, area.offset(), count),
            None => Table::new(device, count),
        }
    }

    /// Adds an area to `view`, and returns its offset there.
    pub(super) fn show(&self, view: &View, area: Area) -> Result<usize> {
        view.show_preserved(self.pages()?, area.offset())
    }
}
