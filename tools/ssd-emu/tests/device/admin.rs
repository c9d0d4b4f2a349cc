// SPDX-License-Identifier: GPL-2.0

//! Identify, logs, events, features and the life cycle.

use crate::host::*;

fn active_ids(host: &mut Host, after: u32) -> Vec<u64> {
    let page = host.page(0, Command::identify(2, after));
    page.chunks(4)
        .map(number)
        .take_while(|&id| id != 0)
        .collect()
}

/// Its blocks, and their size.
pub fn shape(host: &mut Host, nsid: u32) -> (u64, u64) {
    let page = host.page(0, Command::identify(0, nsid));
    (
        number(&page[..8]),
        1 << page[130 + 4 * usize::from(page[26])],
    )
}

#[test]
fn sparse_namespaces_are_listed_and_separate() {
    let mut host = Host::new("sparse-ids");
    assert_eq!(active_ids(&mut host, 0), [2, 7, 1000]);
    assert_eq!(active_ids(&mut host, 7), [1000]);
    assert_eq!(shape(&mut host, 7), (1 << 18, 4096));
    assert_eq!(host.page(0, Command::identify(0, 3)), [0; 4096]);
    host.fill(Command::write(0, 1).set(1, 2), 5);
    assert_eq!(host.page(1, Command::read(0, 1).set(1, 2))[0], 5);
    assert_eq!(host.page(1, Command::read(0, 1).set(1, 7))[0], 0);
}

#[test]
fn identifiers_differ_unless_they_are_bogus() {
    let ids = |drive: &str, nsid| Host::new(drive).page(0, Command::identify(3, nsid));
    let unique = "bogus-ids controller.identifiers=unique";
    let other = format!("{unique} controller.serial=B");
    assert_eq!(ids("bogus-ids", 1), ids("bogus-ids", 2));
    assert_ne!(ids(unique, 1)[4..12], ids(unique, 2)[4..12]);
    assert_ne!(ids(unique, 1)[4..12], ids(&other, 1)[4..12]);
}

#[test]
fn namespace_changes_raise_one_event_until_the_log_is_read() {
    let mut host = Host::new("instant");
    host.ok(0, Command::feature(0x0b, 1 << 8));
    host.submit(0, Command::new(0x0c));
    host.control("namespace add id=5 size=8MiB block_size=4k");
    assert_eq!(host.reap(0)[0].result, 0x04_0002);
    let request = host.submit(0, Command::new(0x0c));
    host.control("namespace resize id=1 size=1M");
    assert_eq!(
        host.page(0, Command::log(4))[..9],
        [1, 0, 0, 0, 5, 0, 0, 0, 0]
    );
    assert_eq!(
        [shape(&mut host, 1), shape(&mut host, 5)],
        [(2048, 512), (2048, 4096)]
    );

    host.control("namespace remove id=1");
    assert_eq!(host.reap_ids(0), [(request, 0)]);
    assert_eq!(active_ids(&mut host, 0), [5]);
    // The host could not know, so this is no violation.
    assert_eq!(host.run(1, Command::read(0, 1)).status, DNR | 0x02);
}

#[test]
fn a_fifth_event_request_is_refused() {
    let mut host = Host::new("instant");
    for _ in 0..4 {
        host.submit(0, Command::new(0x0c));
    }
    assert_eq!(host.run(0, Command::new(0x0c)).status, DNR | 0x105);
    host.expect_violation("outstanding");
}

#[test]
fn format_changes_the_block_size_and_erases() {
    let mut host = Host::new("instant");
    host.fill(Command::write(0, 1), 1);
    assert_eq!(
        host.run(0, Command::new(0x80).set(10, 9)).status,
        DNR | 0x10a
    );
    assert_eq!(host.first_byte_of(0), 1);
    host.ok(0, Command::new(0x80).set(10, 1));
    assert_eq!(shape(&mut host, 1), (1 << 18, 4096));
    assert_eq!(host.first_byte_of(0), 0);
}

#[test]
fn queues_are_granted_up_to_the_profile() {
    let mut host = Host::attach(profile("instant controller.io_queues=4"), Vec::new());
    host.enable(ENABLE);
    assert_eq!(
        host.ok(0, Command::feature(7, pair(99, 1))),
        u64::from(pair(3, 1))
    );
    assert_eq!(host.run(0, Command::create_cq(3, 16)).status, DNR | 0x101);
    host.expect_violation("beyond the 2 granted");
}

#[test]
fn deleting_a_queue_ends_its_commands() {
    let mut host = Host::new("slow-motion");
    host.control("fault lost-command");
    let [lost, healthy] = [0, 1].map(|_| host.submit(1, Command::read(0, 1)));
    host.ok(0, Command::new(0).set(10, 1));
    assert_eq!(host.reap_ids(1), [(healthy, 0), (lost, 0x08)]);
    host.ok(0, Command::new(4).set(10, 1));
    host.add_queue(1, 4, 0);
    host.ok(1, Command::read(0, 1));
}

#[test]
fn a_shutdown_saves_the_cache_and_a_reset_does_not() {
    for (configuration, status, last, kept) in
        [(ENABLE | (1 << 14), 0b1001, "clean", 3), (0, 0, "reset", 0)]
    {
        let mut host = Host::new("consumer");
        host.fill(Command::write(0, 1), 3);
        host.set_register(CC, configuration);
        assert_eq!(host.register(CSTS), status);
        assert_eq!(host.stat("last_shutdown"), last);
        host.control("fault power-loss");
        host.restart();
        assert_eq!(host.first_byte_of(0), kept);
    }
}

#[test]
fn the_host_memory_buffer_is_the_controllers_until_it_is_taken_back() {
    let mut host = Host::new("consumer");
    host.poke_words(LISTS, &[DATA, 2, DATA + 8 * PAGE, 1]);
    let enable = Command::feature(0x0d, 1)
        .set(12, 3)
        .set64(13, LISTS)
        .set(15, 2);
    host.ok(0, enable);
    assert_eq!(host.stat("host_memory_bytes"), 3 * PAGE);
    host.ok(0, Command::feature(0x0d, 0));
    host.ok(0, enable);
    host.poke(DATA + 8 * PAGE, b"mine");
    host.set_register(CC, 0);
    host.expect_violation("0x808000 was changed");
}

#[test]
fn an_idle_drive_falls_asleep_and_takes_time_to_wake() {
    let mut host = Host::new("slow-motion controller.apst=on");
    host.poke_words(DATA, &[(100 << 8) | (1 << 3), (200 << 8) | (2 << 3)]);
    host.ok(0, Command::feature(0x0c, 1));
    for (idle, state, latency) in [(99, 0, 4), (100, 1, 5), (300, 2, 14)] {
        host.wait(idle * MS);
        assert_eq!(host.ok(0, Command::new(0x0a).set(10, 2)), state);
        let start = host.now;
        host.ok(1, Command::read(0, 1));
        assert_eq!(host.now - start, latency * MS);
    }
}
