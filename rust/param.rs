// SPDX-License-Identifier: GPL-2.0

//! Module parameters that hold text. The `module!` macro knows only numbers.
//!
//! C header: `include/linux/moduleparam.h`

use super::bindings;
use core::{cell::UnsafeCell, ptr};
use kernel::{module_param::KernelParam, prelude::*, str::as_char_ptr_in_const_context};

/// The value of a text parameter.
///
/// # Invariants
///
/// The pointer is null or a string that lasts as long as the module. It is
/// written only while the module is being loaded, before any of its code runs.
pub(crate) struct TextParam(UnsafeCell<*const c_char>);

// SAFETY: The module's code only reads the value.
unsafe impl Sync for TextParam {}

impl TextParam {
    pub(crate) const fn unset() -> Self {
        Self(UnsafeCell::new(ptr::null()))
    }

    /// What the module loader needs to know. The parameter has no file through which to change it.
    pub(crate) const fn describe(
        &'static self,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> KernelParam {
        KernelParam::new(bindings::kernel_param {
            name: as_char_ptr_in_const_context(name),
            mod_: module.as_ptr(),
            ops: &raw const bindings::param_ops_charp,
            perm: 0,
            level: -1,
            flags: 0,
            __bindgen_anon_1: bindings::kernel_param__bindgen_ty_1 {
                arg: self.0.get().cast(),
            },
        })
    }

    pub(crate) fn value(&self) -> &CStr {
        // SAFETY: By the type invariants.
        unsafe {
            match *self.0.get() {
                text if text.is_null() => c"",
                text => CStr::from_char_ptr(text),
            }
        }
    }
}

/// Declares the static [`TextParam`] `$variable` as the parameter `$name` of `$module`.
macro_rules! text_param {
    ($variable:ident, $module:expr, $name:literal, $description:literal) => {
        static $variable: $crate::abstractions::param::TextParam =
            $crate::abstractions::param::TextParam::unset();

        #[allow(unsafe_code)]
        const _: () = {
            const INFO: &str = concat!(
                "parmtype=",
                $name,
                ":charp\0parm=",
                $name,
                ":",
                $description,
                "\0"
            );

            #[link_section = "__param"]
            #[used]
            static PARAM: kernel::module_param::KernelParam =
                $variable.describe(kernel::c_str!($name), $module);

            #[link_section = ".modinfo"]
            #[used]
            static MODINFO: [u8; INFO.len()] = match INFO.as_bytes().first_chunk() {
                Some(bytes) => *bytes,
                None => [0; INFO.len()],
            };
        };
    };
}
pub(crate) use text_param;
