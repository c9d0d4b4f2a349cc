// SPDX-License-Identifier: GPL-2.0

//! The state that lasts from one controller reset to the next.

use super::arbiter::Arbiter;
use super::events::Events;
use super::host_buffer::HostBuffer;
use super::in_flight::Schedule;
use super::power::Power;
use super::queues::{Queues, ShadowDoorbells};
use std::collections::BTreeMap;

/// Everything that a controller reset wipes out.
#[derive(Default)]
pub(crate) struct Session {
    pub(crate) queues: Queues,
    pub(crate) arbiter: Arbiter,
    pub(crate) in_flight: Schedule,
    pub(crate) events: Events,
    pub(crate) power: Power,
    pub(crate) host_buffer: Option<HostBuffer>,
    pub(crate) shadow: Option<ShadowDoorbells>,
    /// The features that the host has set, by id and selector.
    pub(crate) features: BTreeMap<(u8, u16), u32>,
    /// Vectors with completions that the host has not been told of.
    pub(super) vectors_due: Vec<u16>,
    pub(crate) interrupt_mask: u32,
}
