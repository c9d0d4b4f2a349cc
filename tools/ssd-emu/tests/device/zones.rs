// SPDX-License-Identifier: GPL-2.0

//! The white-box drive.

use crate::host::*;

const ZONE: u64 = 4096;

fn send(first: u64, action: u32) -> Command {
    Command::new(0x79).set64(10, first).set(13, action)
}

fn report(host: &mut Host, first: u64, filter: u32) -> Vec<u8> {
    let command = Command::blocks(0x7a, first, 1024);
    host.page(1, command.set(13, filter << 8))
}

/// The state and write pointer of the second zone.
fn second_zone(host: &mut Host) -> (u8, u64) {
    let page = report(host, ZONE, 0);
    (page[65] >> 4, number(&page[88..96]) - ZONE)
}

#[test]
fn writes_follow_the_write_pointer() {
    let mut host = Host::new("zoned");
    assert_eq!(host.fill(Command::write(ZONE + 1, 1), 1), DNR | 0x1bc);
    assert_eq!(host.fill(Command::write(ZONE, 2), 1), 0);
    host.poke(DATA, &[2]);
    assert_eq!(host.ok(1, Command::blocks(0x7d, ZONE, 1)), ZONE + 2);
    assert_eq!([1, 2, 3].map(|n| host.first_byte_of(ZONE + n)), [1, 2, 0]);
    assert_eq!(second_zone(&mut host), (2, 3));

    let zeroes = |count| Command::blocks(8, ZONE + 3, count);
    assert_eq!(host.run(1, zeroes(4094)).status, DNR | 0x1b8);
    host.ok(1, zeroes(4093));
    assert_eq!(host.fill(Command::blocks(0x7d, ZONE, 1), 1), DNR | 0x1b9);
}

#[test]
fn the_host_moves_zones_between_states_and_a_reset_erases() {
    let mut host = Host::new("zoned");
    host.fill(Command::write(ZONE, 1), 1);
    for (action, state) in [(1, 4), (3, 3), (2, 0xe)] {
        host.ok(1, send(ZONE, action));
        assert_eq!(second_zone(&mut host).0, state);
    }
    assert_eq!(host.run(1, send(ZONE, 3)).status, DNR | 0x1bf);
    let [all, empty, full] = [0, 1, 5].map(|filter| number(&report(&mut host, 0, filter)[..8]));
    assert_eq!([all, empty, full], [128, 127, 1]);

    host.ok(1, send(0, 4).flag(13, 8));
    assert_eq!(second_zone(&mut host), (1, 0));
    assert_eq!(host.first_byte_of(ZONE), 0);
    assert_eq!(host.stat("erases"), 8);
}

#[test]
fn a_host_that_knows_no_zones_sees_no_namespace() {
    let mut host = Host::new("zoned");
    assert_eq!(host.page(0, Command::identify(2, 0))[0], 1);
    host.enable(ENABLE);
    assert_eq!(host.page(0, Command::identify(2, 0))[0], 0);
}
