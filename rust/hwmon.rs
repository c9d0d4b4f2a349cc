// SPDX-License-Identifier: GPL-2.0

//! Hardware monitoring.
//!
//! C header: `include/linux/hwmon.h`

use super::{bindings, raw_device, sysfs::DeviceFiles};
use core::ptr;
use kernel::{device::Device, error::from_err_ptr, prelude::*};

/// A sensor chip, whose files follow `Documentation/hwmon/sysfs-interface.rst`.
///
/// # Invariants
///
/// `raw` is a registered hwmon device with `_files`, or null if the kernel has no hwmon.
pub(crate) struct Sensor {
    raw: *mut bindings::device,
    _files: DeviceFiles,
}

// SAFETY: Any thread may unregister the device, and the files are `Send`.
unsafe impl Send for Sensor {}

impl Sensor {
    pub(crate) fn new(parent: &Device, name: &'static CStr, files: DeviceFiles) -> Result<Self> {
        let mut raw = ptr::null_mut();
        if cfg!(CONFIG_HWMON) {
            // SAFETY: The parent is valid, and the name and the files outlive the device.
            raw = from_err_ptr(unsafe {
                bindings::hwmon_device_register_with_groups(
                    raw_device(parent),
                    name.as_char_ptr(),
                    ptr::null_mut(),
                    files.as_raw(),
                )
            })?;
        }
        Ok(Self { raw, _files: files })
    }
}

impl Drop for Sensor {
    fn drop(&mut self) {
        if cfg!(CONFIG_HWMON) {
            // SAFETY: The device is registered, by the type invariants.
            unsafe { bindings::hwmon_device_unregister(self.raw) };
        }
    }
}
