// SPDX-License-Identifier: GPL-2.0

//! The vfio-user server, through which QEMU reaches the device.

use crate::real_time::{wake_lazily, wake_punctually, RealTime};
use ssd_emu::{Access, Interrupts, CONFIG_SIZE};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixListener;
use vfio_bindings::bindings::vfio::*;
use vfio_user::{DmaMapFlags, DmaUnmapFlags, Error, IrqInfo, Server, ServerBackend, ServerRegion};

fn region(index: u32, bar_size: u64) -> ServerRegion {
    let size = match index {
        VFIO_PCI_BAR0_REGION_INDEX => bar_size,
        VFIO_PCI_CONFIG_REGION_INDEX => CONFIG_SIZE,
        _ => 0,
    };
    let flags = VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE;
    ServerRegion {
        region_info: vfio_region_info {
            argsz: size_of::<vfio_region_info>() as u32,
            flags: if size > 0 { flags } else { 0 },
            index,
            size,
            ..Default::default()
        },
        sparse_areas: Vec::new(),
        mmap_fd: None,
    }
}

fn irq(index: u32, vectors: u32) -> IrqInfo {
    let (count, flags) = match index {
        VFIO_PCI_INTX_IRQ_INDEX => (1, VFIO_IRQ_INFO_MASKABLE | VFIO_IRQ_INFO_AUTOMASKED),
        VFIO_PCI_MSIX_IRQ_INDEX => (vectors, 0),
        _ => (0, 0),
    };
    IrqInfo {
        index,
        flags: flags | VFIO_IRQ_INFO_EVENTFD,
        count,
    }
}

/// Serves one client until it hangs up.
pub fn serve(listener: UnixListener, drive: &RealTime) -> Result<(), String> {
    wake_lazily();
    let (bar_size, vectors) =
        drive.with(|device, _| (device.bar_size(), device.interrupts().vectors()));
    let irqs = (0..VFIO_PCI_NUM_IRQS).map(|index| irq(index, vectors));
    let regions = (0..VFIO_PCI_NUM_REGIONS).map(|index| region(index, bar_size));
    let server = Server::from_owned_fd(listener.into(), true, irqs.collect(), regions.collect());
    match server.run(&mut Backend {
        drive,
        is_punctual: false,
    }) {
        // A QEMU that exits with replies unread resets the connection.
        Err(Error::ReceiveWithFd(error)) if error.errno() == libc::ECONNRESET => Ok(()),
        Err(Error::StreamWrite(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.map_err(|error| format!("vfio-user: {error}")),
    }
}

fn set_irqs(
    interrupts: &mut Interrupts,
    index: u32,
    flags: u32,
    range: (u32, u32),
    fds: Vec<File>,
) {
    let mut fds = fds.into_iter();
    match (index, flags & VFIO_IRQ_SET_ACTION_TYPE_MASK) {
        (VFIO_PCI_INTX_IRQ_INDEX, VFIO_IRQ_SET_ACTION_TRIGGER) => {
            interrupts.connect_pin(fds.next())
        }
        (VFIO_PCI_INTX_IRQ_INDEX, action) => {
            interrupts.mask_pin(action == VFIO_IRQ_SET_ACTION_MASK)
        }
        (VFIO_PCI_MSIX_IRQ_INDEX, VFIO_IRQ_SET_ACTION_TRIGGER) => {
            // A count of 0 turns them all off.
            let (start, count) = if range.1 == 0 { (0, u32::MAX) } else { range };
            for vector in start..start.saturating_add(count).min(interrupts.vectors()) {
                interrupts.connect_vector(vector, fds.next());
            }
        }
        _ => {}
    }
}

struct Backend<'a> {
    drive: &'a RealTime,
    is_punctual: bool,
}

impl ServerBackend for Backend<'_> {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.drive.with(|device, now| match region {
            VFIO_PCI_BAR0_REGION_INDEX => device.read_bar(now, offset, data),
            VFIO_PCI_CONFIG_REGION_INDEX => device.read_config(offset, data),
            _ => data.fill(0xff),
        });
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        let has_deadline = self.drive.with(|device, now| {
            match region {
                VFIO_PCI_BAR0_REGION_INDEX => device.write_bar(now, offset, data),
                VFIO_PCI_CONFIG_REGION_INDEX => device.write_config(now, offset, data),
                _ => {}
            }
            device.next_deadline().is_some()
        });
        // Preempted while it holds the device, this thread would hold completions up. A drive with
        // no delays is better off without the priority: its doorbells then come in batches.
        if has_deadline && !std::mem::replace(&mut self.is_punctual, true) {
            wake_punctually();
        }
        Ok(())
    }

    fn dma_map(
        &mut self,
        flags: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        // Firmware and other devices' memory come without a file, and hold no queues or data.
        let Some(file) = file else { return Ok(()) };
        let access = match flags.contains(DmaMapFlags::WRITE) {
            true => Access::Write,
            false => Access::Read,
        };
        self.drive
            .with(|device, _| device.memory().map(address, size, file, offset, access))
    }

    fn dma_unmap(&mut self, flags: DmaUnmapFlags, address: u64, size: u64) -> io::Result<()> {
        // QEMU sends the kernel's flag for "all", which the crate knows under another name.
        let all = flags.bits() & VFIO_DMA_UNMAP_FLAG_ALL != 0;
        let (address, size) = match all || flags.contains(DmaUnmapFlags::UNMAP_ALL) {
            true => (0, u64::MAX),
            false => (address, size),
        };
        self.drive
            .with(|device, _| device.memory().unmap(address, size));
        Ok(())
    }

    fn reset(&mut self) -> io::Result<()> {
        self.drive.with(|device, _| device.reset());
        Ok(())
    }

    fn set_irqs(
        &mut self,
        index: u32,
        flags: u32,
        start: u32,
        count: u32,
        fds: Vec<File>,
    ) -> io::Result<()> {
        self.drive.with(|device, now| {
            set_irqs(device.interrupts(), index, flags, (start, count), fds);
            device.run(now);
        });
        Ok(())
    }
}
