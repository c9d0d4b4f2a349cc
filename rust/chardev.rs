// SPDX-License-Identifier: GPL-2.0

//! A device class whose members have a character device for ioctls.
//!
//! C headers: `include/linux/device/class.h`, `include/linux/fs.h`

use super::{
    bindings,
    global::{Global, Installed},
    power::{LatencyTolerance, Sleeper},
    raw_device,
    sysfs::DeviceFiles,
    this_module,
};
use core::{
    marker::PhantomData,
    ptr::{self, NonNull},
};
use kernel::{
    device::Device,
    error::{from_err_ptr, from_result, to_result},
    fmt,
    prelude::*,
    str::CString,
    sync::{aref::ARef, Arc, Mutex},
    types::ScopeGuard,
};

/// The minor numbers of one major, which is the most members that a class can have.
const MINORS: u32 = 1 << bindings::MINORBITS;

/// An ioctl, and how its file was opened.
#[derive(Clone, Copy)]
pub(crate) struct Ioctl {
    pub(crate) number: u32,
    pub(crate) argument: UserPtr,
    pub(crate) open_for_write: bool,
    pub(crate) on_partition: bool,
}

type PollHook = unsafe extern "C" fn(
    *mut kernel::bindings::io_uring_cmd,
    *mut bindings::io_comp_batch,
    c_uint,
) -> c_int;

/// The entry points for io_uring commands on the files of a `T`.
pub(crate) struct CommandHooks<T> {
    pub(super) issue: unsafe extern "C" fn(*mut kernel::bindings::io_uring_cmd, c_uint) -> c_int,
    pub(super) poll: Option<PollHook>,
    pub(super) _device: PhantomData<T>,
}

/// What the open files of a member refer to. It outlives the member while a file is open.
pub(crate) trait Operations: Send + Sync + Sized + 'static {
    const COMMANDS: Option<CommandHooks<Self>> = None;

    /// A static for the one class of this type of device.
    fn class() -> &'static Global<DeviceClass<Self>>;

    fn ioctl(&self, ioctl: Ioctl) -> Result<i32>;
}

/// A class in sysfs and a major number.
///
/// # Invariants
///
/// `raw` and `major` are registered.
#[pin_data(PinnedDrop)]
pub(crate) struct DeviceClass<T: Operations> {
    raw: NonNull<bindings::class>,
    name: &'static CStr,
    major: u32,
    /// Indexed by minor number.
    #[pin]
    members: Mutex<KVec<Option<Arc<T>>>>,
}

// SAFETY: The driver core serialises access to a class itself, from any thread.
unsafe impl<T: Operations> Send for DeviceClass<T> {}
// SAFETY: As above.
unsafe impl<T: Operations> Sync for DeviceClass<T> {}

impl<T: Operations> DeviceClass<T> {
    const FILE_OPERATIONS: bindings::file_operations = bindings::file_operations {
        owner: this_module(),
        open: Some(Self::open),
        release: Some(Self::release),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: bindings::compat_ptr_ioctl,
        uring_cmd: match T::COMMANDS {
            Some(hooks) => Some(hooks.issue),
            None => None,
        },
        uring_cmd_iopoll: match T::COMMANDS {
            Some(hooks) => hooks.poll,
            None => None,
        },
        ..pin_init::zeroed()
    };

    pub(crate) fn register(name: &'static CStr) -> Result<Installed<Self>> {
        // SAFETY: The name is static.
        let raw = from_err_ptr(unsafe { bindings::class_create(name.as_char_ptr()) })?;
        // SAFETY: The class was just created, and has no members.
        let destroy = ScopeGuard::new(|| unsafe { bindings::class_destroy(raw) });

        // SAFETY: The name and the operations are static.
        let major = unsafe {
            bindings::__register_chrdev(0, 0, MINORS, name.as_char_ptr(), &Self::FILE_OPERATIONS)
        };
        to_result(major)?;
        let major = major.unsigned_abs();
        // SAFETY: The major was just registered.
        let unregister = ScopeGuard::new(|| unsafe {
            bindings::__unregister_chrdev(major, 0, MINORS, name.as_char_ptr())
        });

        let init = try_pin_init!(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            name,
            major,
            members <- kernel::new_mutex!(KVec::new()),
        });
        let class = Arc::pin_init(init, GFP_KERNEL)?;
        unregister.dismiss();
        destroy.dismiss();
        T::class().install(class)
    }

    /// # Safety
    ///
    /// `inode` and `file` must be valid, and the file must be being opened.
    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: The inode is valid.
        let minor = unsafe { (*inode).i_rdev } % MINORS;
        from_result(|| {
            let class = T::class().get()?;
            let member = class.members.lock().get(minor as usize).cloned();
            let member = member.flatten().ok_or(ENODEV)?;
            // SAFETY: The private data of a file is its driver's.
            unsafe { (*file).private_data = Arc::into_raw(member).cast_mut().cast() };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `file` must have been opened by `open`, and must not be used again.
    unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: `open` left this reference to the file.
        drop(unsafe { Arc::<T>::from_raw((*file).private_data.cast()) });
        0
    }

    /// # Safety
    ///
    /// `file` must have been opened by `open`, and must stay open during the call.
    unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        number: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The file holds a reference on its private data.
        let (member, mode) = unsafe { (&*(*file).private_data.cast::<T>(), (*file).f_mode) };
        let ioctl = Ioctl {
            number,
            argument: UserPtr::from_addr(argument),
            open_for_write: mode & bindings::FMODE_WRITE != 0,
            on_partition: false,
        };
        from_result(|| member.ioctl(ioctl)) as c_long
    }
}

#[pinned_drop]
impl<T: Operations> PinnedDrop for DeviceClass<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: Both are registered, and no member is left: each holds a reference.
        unsafe {
            bindings::__unregister_chrdev(self.major, 0, MINORS, self.name.as_char_ptr());
            bindings::class_destroy(self.raw.as_ptr());
        }
    }
}

/// The lowest free minor number of a class, reserved for one member.
pub(crate) struct Minor<T: Operations> {
    class: Arc<DeviceClass<T>>,
    number: u32,
}

impl<T: Operations> Minor<T> {
    pub(crate) fn new(member: Arc<T>) -> Result<Self> {
        let class = T::class().get()?;
        let mut members = class.members.lock();
        let free = members.iter().position(Option::is_none);
        let index = free.unwrap_or(members.len());
        let number = u32::try_from(index).ok().filter(|&number| number < MINORS);
        let number = number.ok_or(ENOSPC)?;
        match members.get_mut(index) {
            Some(place) => *place = Some(member),
            None => members.push(Some(member), GFP_KERNEL)?,
        }
        drop(members);
        Ok(Self { class, number })
    }

    pub(crate) fn number(&self) -> u32 {
        self.number
    }
}

impl<T: Operations> Drop for Minor<T> {
    fn drop(&mut self) {
        let mut members = self.class.members.lock();
        if let Some(place) = members.get_mut(self.number as usize) {
            *place = None;
        }
    }
}

/// A member's directory in sysfs and its node in `/dev`. Dropping it waits for its files' users.
///
/// # Invariants
///
/// `device` is registered, with `_files`.
pub(crate) struct Member<T: Operations> {
    device: ARef<Device>,
    has_latency_tolerance: bool,
    _files: DeviceFiles,
    _class: Arc<DeviceClass<T>>,
}

impl<T: Operations> Member<T> {
    pub(crate) fn new(
        minor: &Minor<T>,
        parent: &Device,
        name: fmt::Arguments<'_>,
        files: DeviceFiles,
    ) -> Result<Self> {
        let name = CString::try_from_fmt(name)?;
        // SAFETY: The class and the files outlive the registration. The format takes one string.
        let raw = from_err_ptr(unsafe {
            bindings::device_create_with_groups(
                minor.class.raw.as_ptr(),
                raw_device(parent),
                (minor.class.major << bindings::MINORBITS) | minor.number,
                ptr::null_mut(),
                files.as_raw(),
                c"%s".as_char_ptr(),
                name.as_char_ptr(),
            )
        })?;
        Ok(Self {
            // SAFETY: The device was just created.
            device: unsafe { Device::get_device(raw) },
            has_latency_tolerance: false,
            _files: files,
            _class: minor.class.clone(),
        })
    }

    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    /// Adds the file `power/pm_qos_latency_tolerance_us`, once. Drop the result first.
    pub(crate) fn latency_tolerance<S: Sleeper>(
        &mut self,
        sleeper: Arc<S>,
        microseconds: u32,
    ) -> Result<LatencyTolerance<S>> {
        if core::mem::replace(&mut self.has_latency_tolerance, true) {
            return Err(EEXIST);
        }
        // SAFETY: The device is registered, and no driver binds to a class device. This is the one
        // use of its data and its hook.
        unsafe { LatencyTolerance::new(&self.device, sleeper, microseconds) }
    }
}

impl<T: Operations> Drop for Member<T> {
    fn drop(&mut self) {
        // SAFETY: The device is registered, by the type invariants.
        unsafe { bindings::device_unregister(raw_device(&self.device)) };
    }
}

/// Sends a `change` uevent for `device` with one `NAME=value` variable.
pub(crate) fn send_uevent(device: &Device, variable: fmt::Arguments<'_>) -> Result {
    let variable = CString::try_from_fmt(variable)?;
    let mut variables = [variable.as_char_ptr().cast_mut(), ptr::null_mut()];
    // SAFETY: The device is valid, and the null-terminated list is only read.
    to_result(unsafe {
        bindings::kobject_uevent_env(
            &raw mut (*raw_device(device)).kobj,
            bindings::kobject_action_KOBJ_CHANGE,
            variables.as_mut_ptr(),
        )
    })
}
