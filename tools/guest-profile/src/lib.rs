// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that counts every instruction of a guest by address. Unlike a sampling profiler
//! it also sees code that runs with interrupts off.
//!
//! Load it with `-plugin libguest_profile.so,out=FILE`. Whenever `FILE.request` has a byte in it,
//! it writes the counts since the last request to `FILE`, as a line for each block of code: its
//! hexadecimal address, how often it ran and how many instructions it has. Then it removes
//! `FILE.request`.

use std::{
    ffi::{c_char, c_int, c_uint, c_void, CStr},
    fmt::Write,
    fs, io, ptr,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Mutex,
    },
    thread,
    time::Duration,
};

/// The version of QEMU's plugin interface that the declarations below follow.
#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 7;

const READS_NO_REGISTERS: c_int = 0;

extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(
        plugin: u64,
        callback: unsafe extern "C" fn(*mut c_void, *mut c_void),
        data: *mut c_void,
    );
    fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: *mut c_void,
        callback: unsafe extern "C" fn(c_uint, *mut c_void),
        flags: c_int,
        data: *mut c_void,
    );
    fn qemu_plugin_tb_vaddr(block: *const c_void) -> u64;
    fn qemu_plugin_tb_n_insns(block: *const c_void) -> usize;
}

/// A run of instructions without a branch.
struct Block {
    address: u64,
    instructions: u64,
    runs: AtomicU64,
}

static BLOCKS: Mutex<Vec<&'static Block>> = Mutex::new(Vec::new());

unsafe extern "C" fn executed(_cpu: c_uint, block: *mut c_void) {
    // SAFETY: `translated` registered this callback with a leaked `Block`.
    let block = unsafe { &*block.cast::<Block>() };
    block.runs.fetch_add(1, Relaxed);
}

unsafe extern "C" fn translated(handle: *mut c_void, _data: *mut c_void) {
    // SAFETY: QEMU passes a handle that is valid during this callback.
    let (address, instructions) =
        unsafe { (qemu_plugin_tb_vaddr(handle), qemu_plugin_tb_n_insns(handle)) };
    let block: &Block = Box::leak(Box::new(Block {
        address,
        instructions: instructions as u64,
        runs: AtomicU64::new(0),
    }));
    if let Ok(mut blocks) = BLOCKS.lock() {
        blocks.push(block);
    }
    let data = ptr::from_ref(block).cast_mut().cast();
    // SAFETY: The handle is still valid, and `data` is what `executed` expects.
    unsafe { qemu_plugin_register_vcpu_tb_exec_cb(handle, executed, READS_NO_REGISTERS, data) };
}

fn take_counts() -> String {
    let mut text = String::new();
    for block in BLOCKS.lock().iter().flat_map(|blocks| blocks.iter()) {
        let runs = block.runs.swap(0, Relaxed);
        if runs != 0 {
            let _ = writeln!(text, "{:016x} {runs} {}", block.address, block.instructions);
        }
    }
    text
}

fn serve(out: &str) -> io::Result<()> {
    let request = format!("{out}.request");
    loop {
        // Removing it as soon as it exists could fail the guest's call that creates it.
        if fs::metadata(&request).is_ok_and(|file| file.len() != 0) {
            fs::write(out, take_counts())?;
            fs::remove_file(&request)?;
        }
        thread::sleep(Duration::from_millis(5));
    }
}

/// QEMU's entry point.
///
/// # Safety
///
/// `arguments` must point to `count` strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    plugin: u64,
    _info: *const c_void,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: By the caller's guarantee.
    let argument = (count == 1).then(|| unsafe { CStr::from_ptr(*arguments) });
    let Some(out) = argument.and_then(|text| text.to_str().ok()?.strip_prefix("out=")) else {
        eprintln!("guest-profile: the one argument is out=FILE");
        return 1;
    };
    let out = out.to_owned();
    thread::spawn(move || {
        serve(&out).inspect_err(|error| eprintln!("guest-profile: {out}: {error}"))
    });
    // SAFETY: `plugin` is the id that QEMU gave us, and the callback has the type that it expects.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(plugin, translated, ptr::null_mut()) };
    0
}
