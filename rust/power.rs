// SPDX-License-Identifier: GPL-2.0

//! A device's `power/pm_qos_latency_tolerance_us`: how long it may take to wake up.
//!
//! C header: `include/linux/pm_qos.h`

use super::{bindings, raw_device};
use kernel::{
    device::Device,
    error::to_result,
    prelude::*,
    sync::{aref::ARef, Arc},
};

/// Who is told of changes.
pub(crate) trait Sleeper: Send + Sync + 'static {
    /// `u32::MAX` stands for no limit. May sleep, under a lock that all devices share.
    fn set_latency_tolerance(&self, microseconds: u32);
}

/// Shows the file until it is dropped, which lifts the limit.
///
/// # Invariants
///
/// The driver data of `device` is `_sleeper`, and its hook is [`Self::changed`].
pub(crate) struct LatencyTolerance<T: Sleeper> {
    device: ARef<Device>,
    _sleeper: Arc<T>,
}

impl<T: Sleeper> LatencyTolerance<T> {
    /// # Safety
    ///
    /// `device` must be registered, and nothing else may use its driver data or its hook.
    pub(super) unsafe fn new(device: &Device, sleeper: Arc<T>, microseconds: u32) -> Result<Self> {
        let (raw, data) = (raw_device(device), Arc::as_ptr(&sleeper).cast_mut().cast());
        let this = Self {
            device: device.into(),
            _sleeper: sleeper,
        };
        let initial = microseconds.try_into().unwrap_or(i32::MAX);
        // SAFETY: By the caller's guarantee. Dropping `this` undoes it, also after an error.
        to_result(unsafe {
            (*raw).driver_data = data;
            bindings::expose_latency_tolerance(raw, Some(Self::changed), initial)
        })?;
        Ok(this)
    }

    /// # Safety
    ///
    /// `device` must be that of a live `LatencyTolerance<T>`.
    unsafe extern "C" fn changed(device: *mut bindings::device, microseconds: i32) {
        // SAFETY: By the caller's guarantee and the type invariants.
        let sleeper = unsafe { &*(*device).driver_data.cast::<T>() };
        // "auto" is negative, and "any" the largest number.
        let limit = Some(microseconds).filter(|limit| (0..i32::MAX).contains(limit));
        sleeper.set_latency_tolerance(limit.map_or(u32::MAX, i32::unsigned_abs));
    }
}

impl<T: Sleeper> Drop for LatencyTolerance<T> {
    fn drop(&mut self) {
        // SAFETY: The device is valid. This waits for the file's users and removes its request,
        // the only one on the device, so the hook is not called again.
        unsafe { bindings::hide_latency_tolerance(raw_device(&self.device)) };
    }
}
