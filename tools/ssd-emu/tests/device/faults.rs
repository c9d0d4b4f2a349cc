// SPDX-License-Identifier: GPL-2.0

//! Each fault, as a driver sees it.

use crate::admin::shape;
use crate::data::eventfd;
use crate::host::*;

fn suffering(drive: &str, fault: &str) -> Host {
    let mut host = Host::new(drive);
    host.control(&format!("fault {fault}"));
    host
}

fn abort(id: u16) -> Command {
    Command::new(8).set(10, pair(1, id.into()))
}

fn reset_function(host: &mut Host) {
    host.device.write_config(host.now, 0x59, &[0x80]);
    host.set_up_pci();
}

#[test]
fn triggers_count_the_commands_that_match() {
    for (trigger, struck) in [
        ("", "x......."),
        ("after=2 count=2", "..xx...."),
        ("every=3", "..x..x.."),
        ("on=write after=1 count=all", "...x.x.x"),
        ("queue=2", "........"),
        (" ON = Write , Count = 2 ", ".x.x...."),
    ] {
        let mut host = suffering("instant", &format!("error {trigger}"));
        let commands = [Command::read(0, 1), Command::write(0, 1)].repeat(4);
        let mark = |command| match host.run(1, command).status {
            0 => '.',
            _ => 'x',
        };
        assert_eq!(commands.into_iter().map(mark).collect::<String>(), struck);
    }
}

#[test]
fn errors_have_no_effect_and_may_forbid_a_retry() {
    for (options, status) in [("", 0x06), ("status=0x82 dnr=yes", DNR | 0x82)] {
        let mut host = suffering("instant", &format!("error {options}"));
        assert_eq!(host.fill(Command::write(0, 1), 1), status);
        assert_eq!(host.first_byte_of(0), 0);
    }
}

#[test]
fn errors_may_last_until_a_reset_or_beyond_it() {
    for (until, afterwards) in [("reset", 0), ("clear", 0x06)] {
        let mut host = suffering("instant", &format!("error until={until}"));
        assert_eq!(
            [0, 1].map(|lba| host.fill(Command::write(lba, 1), 1)),
            [0x06; 2]
        );
        host.restart();
        assert_eq!(host.fill(Command::write(0, 1), 1), afterwards);
    }
}

#[test]
fn an_abort_frees_what_is_lost() {
    for (fault, written) in [("lost-command", 0), ("lost-completion", 1)] {
        let mut host = suffering("instant controller.max_in_flight=1", fault);
        host.poke(DATA, &[1]);
        let lost = host.submit(1, Command::write(0, 1));
        host.settle();
        assert_eq!(host.reap_ids(1), []);
        assert_eq!(host.ok(0, abort(lost)), 0);
        assert_eq!(host.reap_ids(1), [(lost, 0x07)]);
        assert_eq!(host.first_byte_of(0), written);
    }
}

#[test]
fn an_abort_may_fail_or_hang_and_then_a_reset_helps() {
    for (behaviour, results) in [("fails", &[1][..]), ("hangs", &[])] {
        let mut host = suffering("instant", &format!("lost-completion abort={behaviour}"));
        let lost = host.submit(1, Command::read(0, 1));
        host.submit(0, abort(lost));
        let found: Vec<u64> = host.reap(0).iter().map(|done| done.result).collect();
        assert_eq!(found, results);
        assert_eq!(host.reap_ids(1), []);
        host.restart();
        assert_eq!(host.stat("in_flight"), 0);
    }
}

#[test]
fn late_duplicate_and_unknown_completions() {
    for (fault, on_time, later) in [
        ("late-completion delay=1s", &[][..], &[3][..]),
        ("duplicate-completion", &[3, 3], &[]),
        ("duplicate-completion delay=1 s", &[3], &[3]),
        ("unknown-completion", &[0xfffe, 3], &[]),
        ("unknown-completion id=77", &[77, 3], &[]),
    ] {
        let mut host = suffering("slow-motion", fault);
        assert_eq!(host.submit(1, Command::read(0, 1)), 3);
        for (wait, expected) in [(4 * MS, on_time), (1000 * MS - 1, &[]), (1, later)] {
            host.wait(wait);
            let ids: Vec<u16> = host.reap(1).iter().map(|done| done.id).collect();
            assert_eq!(ids, expected, "{fault}");
        }
        assert_eq!(host.stat("reads"), 1);
    }
}

#[test]
fn a_lost_interrupt_leaves_the_completion_to_be_polled() {
    let mut host = suffering("instant", "lost-interrupt");
    let (interrupts, file) = eventfd();
    host.device.interrupts().connect_vector(0, file);
    for interrupted in [false, true] {
        host.ok(1, Command::read(0, 1));
        assert_eq!(interrupts.read().is_ok(), interrupted);
    }
}

#[test]
fn a_bad_head_is_reported_once() {
    let mut host = suffering("instant", "bad-head");
    let heads = [0, 1].map(|_| host.run(1, Command::read(0, 1)).head);
    assert_eq!(heads, [0xffff, 2]);
}

#[test]
fn a_stopped_controller_needs_the_cure_that_the_fault_names() {
    for (fault, status, cures) in [
        ("fatal after=0", 0b11, 1),
        ("hang", 0b01, 1),
        ("fatal until=flr", 0b11, 2),
        ("hang until=clear", 0b01, 3),
    ] {
        let mut host = suffering("instant", fault);
        host.submit(1, Command::read(0, 1));
        assert_eq!((host.register(CSTS), host.reap(1).len()), (status, 0));
        let attempts: [fn(&mut Host); 3] = [
            |host| host.set_register(CC, 0),
            reset_function,
            |host| drop(host.control("clear")),
        ];
        for attempt in &attempts[..cures] {
            assert_ne!(host.register(CSTS), 0, "{fault}");
            attempt(&mut host);
        }
        assert_eq!(host.register(CSTS), 0, "{fault}");
        host.restart();
        host.ok(1, Command::read(0, 1));
    }
}

#[test]
fn a_removed_drive_reads_as_ones_until_it_is_back() {
    let mut host = suffering("instant", "remove");
    let mut vendor = [0; 2];
    host.device.read_config(0, &mut vendor);
    assert_eq!((vendor, host.register(CSTS)), ([0xff; 2], u32::MAX));
    host.control("clear");
    host.device.read_config(0, &mut vendor);
    assert_eq!(vendor, [0x36, 0x1b]);
    host.restart();
}

#[test]
fn slow_and_never_ready() {
    for (fault, status) in [("slow-ready delay=3s", 1), ("never-ready", 0)] {
        let mut host = suffering("instant", &format!("{fault} starts=1"));
        host.enable(ENABLE);
        host.wait(2999 * MS);
        assert_eq!(host.register(CSTS), 0);
        host.wait(MS);
        assert_eq!(host.register(CSTS), status);
        host.restart();
    }
}

#[test]
fn power_loss_drops_exactly_what_was_not_made_durable() {
    let mut host = Host::new("consumer");
    host.fill(Command::write(0, 4), 1);
    host.ok(1, Command::new(0));
    host.fill(Command::write(1, 4), 2);
    host.fill(Command::write(1, 1), 3);
    host.fill(Command::write(2, 1).flag(12, 30), 4);
    host.control("fault power-loss");
    assert_eq!(host.stat("last_shutdown"), "power-loss");
    host.restart();
    assert_eq!(
        [0, 1, 2, 3, 4].map(|n| host.first_byte_of(n)),
        [1, 1, 4, 1, 0]
    );
    assert_eq!(host.page(0, Command::log(2))[144], 1);
}

#[test]
fn power_loss_spares_what_has_left_the_cache_or_never_entered_it() {
    for (size, enabled, kept) in [("1k", 1, [1, 0, 0]), ("1k", 0, [1; 3]), ("0", 1, [1; 3])] {
        let mut host = Host::new(&format!("instant controller.volatile_cache={size}"));
        host.run(0, Command::feature(6, enabled));
        host.fill(Command::write(0, 3), 1);
        host.control("fault power-loss");
        host.restart();
        assert_eq!([0, 1, 2].map(|n| host.first_byte_of(n)), kept);
    }
}

#[test]
fn media_errors_fail_their_range_and_enter_the_logs() {
    let mut host = suffering("instant", "media-error lba=100 blocks=2");
    host.ok(1, Command::read(92, 8));
    host.ok(1, Command::read(102, 8));
    assert_eq!(host.run(1, Command::write(101, 1)).status, DNR | 0x280);
    assert_eq!(host.run(1, Command::read(96, 8)).status, DNR | 0x281);
    let log = host.page(0, Command::log(1));
    assert_eq!(
        [0, 16, 64, 80].map(|at| number(&log[at..at + 8])),
        [2, 100, 1, 101]
    );
    assert_eq!(host.page(0, Command::log(2))[160], 2);
    host.control("clear");
    host.ok(1, Command::read(96, 8));
}

#[test]
fn failing_health_shows_in_smart_and_raises_an_event() {
    for (fault, warning, event, write_status) in [
        ("failing", 0x04, 0x2_0001, 0),
        ("failing warning=spare", 0x01, 0x2_0201, 0),
        ("failing warning=read-only", 0x08, 0x2_0001, DNR | 0x182),
        ("temperature celsius=70", 0x02, 0x2_0101, 0),
    ] {
        let mut host = Host::new("instant");
        host.ok(0, Command::feature(0x0b, 0xff));
        host.submit(0, Command::new(0x0c));
        host.control(&format!("fault {fault}"));
        assert_eq!(host.reap(0)[0].result, event);
        assert_eq!(host.page(0, Command::log(2))[0], warning);
        assert_eq!(host.fill(Command::write(0, 1), 1), write_status);
        host.ok(1, Command::read(0, 1));
    }
}

#[test]
fn another_drive_comes_back_from_the_reset() {
    let mut host = suffering("instant", "change-identity serial=Other block_size=4k");
    host.fill(Command::write(8, 1), 6);
    assert_eq!(shape(&mut host, 1).1, 512);
    host.restart();
    assert_eq!(&host.page(0, Command::identify(1, 0))[4..10], b"Other ");
    assert_eq!(shape(&mut host, 1).1, 4096);
    assert_eq!(host.first_byte_of(1), 6);
}

#[test]
fn bad_requests_name_the_cause_and_change_nothing() {
    let mut host = Host::new("instant");
    let before = host.control("stats");
    for (request, cause) in [
        ("frob\x1b[2J", "unknown request 'frob\\u{1b}[2j'"),
        ("stats now", "'now' is not KEY=VALUE"),
        ("fault lost", "unknown fault 'lost'; there are lost-command"),
        ("fault late-completion", "delay= is missing"),
        ("fault late-completion delay=5", "needs a unit"),
        ("fault late-completion delay=1,5s", "comma"),
        ("fault error after=1,000", "comma"),
        ("fault fatal afterr=1", "unexpected option 'afterr'"),
        ("fault error count=0", "from 1 up"),
        ("fault error count=1 count=2", "twice"),
        ("fault error on=raed", "'raed' is not io"),
        ("fault error queue=65", "no queue 65"),
        ("fault error status=0", "status"),
        ("fault media-error lba=9999999", "only 2097152 blocks"),
        ("fault media-error lba=0 nsid=2", "no namespace 2"),
        ("fault temperature celsius=999", "not from -273 to 200"),
        ("fault change-identity block_size=1000", "power of two"),
        ("namespace add id=1", "exists already"),
        ("namespace add id=99", "max_namespaces"),
        ("namespace resize id=1 size=100", "whole blocks"),
        ("namespace remove id=1 force=yes", "unexpected option"),
    ] {
        let reply = host.device.control(host.now, request);
        assert_eq!(reply["ok"], false, "{request}");
        assert!(reply["error"].as_str().unwrap().contains(cause), "{reply}");
    }
    assert_eq!(host.control("\u{feff} STATS \r\n"), before);
}
