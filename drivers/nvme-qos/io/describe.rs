// SPDX-License-Identifier: GPL-2.0

//! What the scheduler is told of a request.

use super::request::RequestRef;
use crate::{
    abstractions::{block::SECTOR_SHIFT, task::Context},
    qos::{Io, Op, Tenant, Urgency},
    sched::classify::{self, Classifier},
};

/// Describes a request that was submitted in `context`.
#[inline(always)]
pub(super) fn describe(classifier: &Classifier, request: &RequestRef, context: Context) -> Io {
    let (volume, _) = request.disk().volumes().around(request.sector());
    with_granule(request, classifier.describe(request, context, volume))
}

/// Describes a read or a write of `tenant`.
#[inline(always)]
pub(super) fn describe_as(request: &RequestRef, tenant: Tenant) -> Io {
    with_granule(request, classify::describe_as(request, tenant))
}

#[inline(always)]
fn with_granule(request: &RequestRef, io: Io) -> Io {
    let disk = request.disk();
    let granule = match io.op {
        Op::Read => 1u32.wrapping_shl(disk.block_shift()),
        Op::Write => disk.write_unit(),
        Op::Discard | Op::WriteZeroes => disk.physical_block_size(),
        Op::Flush => 0,
    };
    Io { granule, ..io }
}

/// Describes a request of the same kind as one of the same disk that is described as `io`.
#[inline(always)]
pub(super) fn describe_like(request: &RequestRef, io: Io) -> Io {
    Io {
        bytes: request.bytes(),
        start: (request.sector() << SECTOR_SHIFT) as u32,
        ..io
    }
}

/// Describes a request whose tenant is known.
#[cold]
#[inline(never)]
pub(super) fn describe_again(
    classifier: &Classifier,
    request: &RequestRef,
    context: Context,
) -> Io {
    let (known, seen) = (request.data().io, describe(classifier, request, context));
    match &request.data().passthrough {
        None => Io {
            tenant: known.tenant,
            urgency: match known.urgency {
                Urgency::Prepaid if seen.urgency == Urgency::Normal => Urgency::Prepaid,
                _ => seen.urgency,
            },
            ..seen
        },
        Some(passthrough) => Io {
            bytes: seen.bytes.max(passthrough.verified_bytes(request.disk())),
            ..known
        },
    }
}
