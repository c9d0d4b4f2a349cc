// SPDX-License-Identifier: GPL-2.0

//! A host that breaks the protocol gets the specified status and a logged violation.

use crate::host::*;
use ssd_emu::Access;

#[test]
fn bad_commands() {
    let (read, blocks) = (Command::read(0, 1), (1 << 30) / 512);
    let (cq, sq) = (Command::create_cq(2, 16), Command::create_sq(2, 16, 0));
    let mut host = Host::new("tiny-transfer");
    for (queue, command, status, text) in [
        (1, Command::read(blocks - 1, 2), 0x080, "beyond"),
        (1, Command::write(u64::MAX, 2), 0x080, "beyond"),
        (1, read.set(1, 2), 0x002, "no namespace 2"),
        (1, read.set(1, 33), 0x00b, "no namespace 33"),
        (1, Command::read(0, 17), 0x002, "exceeds"),
        (1, read.prps(DATA + 2, 0), 0x013, "PRP 1"),
        (1, read.prps(DATA + 4092, DATA + 8), 0x013, "PRP 2"),
        (1, read.prps(MEMORY_SIZE, 0), 0x004, "not mapped"),
        (1, read.flag(0, 8), 0x002, "fused"),
        (1, read.flag(0, 14), 0x002, "PSDT"),
        (0, Command::create_cq(1, 16), 0x101, "exists"),
        (0, cq.set(10, pair(65, 15)), 0x101, "beyond the 64"),
        (0, cq.set(10, pair(2, 1024)), 0x102, "1025 entries"),
        (0, cq.set(11, pair(3, 65)), 0x108, "vector"),
        (0, cq.set(11, 0), 0x002, "contiguous"),
        (0, cq.prps(DATA + 16, 0), 0x013, "aligned"),
        (0, sq, 0x100, "no I/O completion queue 2"),
        (0, Command::new(4).set(10, 1), 0x10c, "still uses"),
        (0, Command::new(0), 0x101, "no I/O submission queue 0"),
        (0, Command::feature(7, 0), 0x00c, "while I/O queues exist"),
    ] {
        assert_eq!(host.run(queue, command).status, DNR | status, "{text}");
        host.expect_violation(text);
    }
    host.ok(1, read);
}

#[test]
fn trying_what_is_optional_is_no_violation() {
    let mut host = Host::new("nvme-1.0");
    for (queue, command, status) in [
        (0, Command::new(0xc0), 0x001),
        (1, Command::blocks(8, 0, 1), 0x001),
        (0, Command::identify(2, 0), 0x002),
        (0, Command::log(5), 0x109),
        (0, Command::feature(6, 1), 0x002),
    ] {
        assert_eq!(host.run(queue, command).status, DNR | status);
    }
}

#[test]
fn a_write_with_a_bad_second_page_changes_nothing() {
    let mut host = Host::new("instant");
    host.device.memory().unmap(DATA + PAGE, PAGE);
    assert_eq!(host.fill(Command::write(0, 16), 9), DNR | 0x04);
    host.expect_violation("0x801000 is not mapped for reading");
    assert_eq!(host.first_byte_of(0), 0);

    host.map(DATA + PAGE, PAGE, Access::Read);
    assert_eq!(host.fill(Command::write(0, 16), 9), 0);
    assert_eq!(host.run(1, Command::read(0, 16)).status, DNR | 0x04);
    host.expect_violation("not mapped for writing");
}

#[test]
fn an_id_in_use_fails_the_second_command_only() {
    let mut host = Host::new("slow-motion");
    host.enqueue(1, Command::read(0, 1));
    let tail = host.enqueue(1, Command::read(0, 1));
    host.ring(2, tail);
    host.settle();
    assert_eq!(host.reap_ids(1), [(0, DNR | 0x03), (0, 0)]);
    host.expect_violation("id is in use");
    assert_eq!(host.stat("in_flight"), 0);
}

#[test]
fn bad_doorbells_raise_the_error_event() {
    for (doorbell, value, event, text) in [
        (4, 0, 0x1_0000, "no queue"),
        (2, 16, 0x1_0100, "tail of submission queue 1"),
        (3, 1, 0x1_0100, "head of completion queue 1"),
    ] {
        let mut host = Host::new("wide-stride");
        host.submit(0, Command::new(0x0c));
        host.ring(doorbell, value);
        assert_eq!(host.reap(0)[0].result, event);
        host.expect_violation(text);
        host.ok(1, Command::read(0, 1));
    }
}

#[test]
fn bad_register_accesses_are_ignored() {
    let mut host = Host::new("instant");
    for (offset, value, text) in [
        (0x00, 0, "read-only"),
        (0x28, 0, "while enabled"),
        (0x0c, 1, "MSI-X"),
        (0x15, 0, "4 bytes to register 0x15"),
        (CC, ENABLE | (1 << 11), "changed while enabled"),
    ] {
        host.set_register(offset, value);
        host.expect_violation(text);
        host.ok(1, Command::read(0, 1));
    }
}

#[test]
fn a_bad_configuration_is_fatal_until_a_reset() {
    let mut host = Host::new("consumer");
    for (field, text) in [(1 << 11, "AMS"), (5 << 7, "MPS"), (6 << 4, "CSS")] {
        host.enable(ENABLE | field);
        assert_eq!(host.register(CSTS), 0b10);
        host.expect_violation(text);
    }
    host.restart();
}

#[test]
fn submitting_before_ready_is_a_violation() {
    let mut host = Host::attach(profile("consumer"), Vec::new());
    host.enable(ENABLE);
    host.wait(199 * MS);
    host.submit(0, Command::identify(1, 0));
    host.expect_violation("while starting");
    host.wait(MS);
    assert_eq!(host.register(CSTS), 1);
}

#[test]
fn a_queue_that_is_unmapped_is_fatal() {
    let mut host = Host::new("slow-motion");
    host.submit(1, Command::read(0, 1));
    host.device.memory().unmap(0, LISTS);
    host.settle();
    assert_eq!(host.register(CSTS), 0b11);
    host.expect_violation("completion queue 1");
}

#[test]
fn nothing_moves_without_bus_mastering() {
    let mut host = Host::new("instant");
    host.device.write_config(host.now, 0x04, &[0b010]);
    let id = host.submit(1, Command::read(0, 1));
    assert_eq!(host.reap_ids(1), []);
    host.set_up_pci();
    assert_eq!(host.reap_ids(1), [(id, 0)]);
}

#[test]
fn completions_freed_without_bus_mastering_come_once_it_is_back() {
    let mut host = Host::new("instant");
    for _ in 0..20 {
        host.submit(1, Command::read(0, 1));
    }
    host.device.write_config(host.now, 0x04, &[0b010]);
    assert_eq!(host.reap(1).len(), 15);
    host.set_up_pci();
    assert_eq!(host.reap(1).len(), 5);
}
