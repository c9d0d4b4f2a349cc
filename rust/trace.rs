// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of `trace.h`.

use super::bindings;

/// The fields of the event `nvme_qos:nvme_qos_plan`.
pub(crate) type Plan = bindings::nvme_qos_plan;

pub(crate) fn plan(plan: &Plan) {
    // SAFETY: The event only reads the fields, all of which are numbers.
    unsafe { bindings::trace_nvme_qos_plan(plan) };
}
