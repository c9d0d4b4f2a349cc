// SPDX-License-Identifier: GPL-2.0

//! Data, timing and counters of a healthy drive.

use crate::host::*;
use serde_json::{json, Value};
use ssd_model::profile::preset_names;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use vmm_sys_util::eventfd::{EventFd, EFD_NONBLOCK};

#[test]
fn every_preset_keeps_data_while_its_queues_wrap() {
    for name in preset_names() {
        let shape = profile(name).namespaces.remove(0);
        let mut host = Host::new(name);
        let on_it = |command: Command| command.set(1, shape.id).set64(4, LISTS);
        for block in 0..40 {
            let data = noise(shape.block_size as usize, block);
            host.poke(DATA, &data);
            host.ok(1, on_it(Command::write(block, 1)));
            let page = host.page(1, on_it(Command::read(block, 1)));
            assert_eq!(page[..data.len()], data, "{name}");
        }
    }
}

#[test]
fn chained_prp_lists_scatter_a_large_transfer() {
    let mut host = Host::new("huge-transfer");
    let data = noise(600 * PAGE as usize, 1);
    // From the middle of one page, and then through pages in descending order.
    let pages: Vec<u64> = (1..=600).rev().map(|n| DATA + 2 * n * PAGE).collect();
    host.poke(DATA + 512, &data[..3584]);
    for (&page, part) in pages.iter().zip(data[3584..].chunks(PAGE as usize)) {
        host.poke(page, part);
    }
    host.poke_words(LISTS, &[&pages[..511], &[LISTS + 2 * PAGE]].concat());
    host.poke_words(LISTS + 2 * PAGE, &pages[511..]);
    host.ok(1, Command::write(3, 4800).prps(DATA + 512, LISTS));
    for (block, expected) in (3..).step_by(8).zip(data.chunks(PAGE as usize)) {
        assert_eq!(host.page(1, Command::read(block, 8)), expected);
    }
}

#[test]
fn sgls_gather_across_segments() {
    let mut host = Host::new("instant");
    let descriptor = |address, len: u64, kind: u64| [address, len | (kind << 56)];
    let data = noise(1024, 2);
    host.poke(DATA + 9001, &data[..100]);
    host.poke(DATA + 7003, &data[100..]);
    let first = [
        descriptor(DATA + 9001, 100, 0),
        descriptor(LISTS + 64, 16, 0x30),
    ];
    host.poke_words(LISTS, first.as_flattened());
    host.poke_words(LISTS + 64, &descriptor(DATA + 7003, 924, 0));
    let [address, rest] = descriptor(LISTS, 32, 0x20);
    let write = |count| Command::write(0, count).flag(0, 14).prps(address, rest);
    host.ok(1, write(2));
    assert_eq!(host.page(1, Command::read(0, 2))[..1024], data);

    assert_eq!(host.run(1, write(3)).status, DNR | 0x0f);
    host.expect_violation("1024 bytes for a transfer of 1536");
    host.poke_words(LISTS + 16, &descriptor(LISTS, 32, 0x20));
    assert_eq!(host.run(1, write(2)).status, DNR | 0x0e);
    host.expect_violation("does not end");
}

#[test]
fn metadata_travels_beside_the_data() {
    let mut host = Host::new("metadata");
    host.poke(LISTS, b"sixteen bytes ok");
    host.ok(1, Command::write(4, 2).set64(4, LISTS));
    host.ok(1, Command::read(5, 1).set64(4, LISTS + 64));
    assert_eq!(host.peek(LISTS + 64, 9), b"bytes ok\0");
    assert_eq!(host.run(1, Command::read(5, 1)).status, DNR | 0x02);
    host.expect_violation("metadata");
}

#[test]
fn discard_and_write_zeroes_clear_just_their_blocks() {
    let image = temporary_file(1 << 30);
    for images in [vec![], vec![image.try_clone().unwrap()]] {
        let mut host = Host::attach(profile("instant"), images);
        host.restart();
        host.fill(Command::write(0, 16), 7);
        host.fill(Command::write(16, 16), 7);
        host.poke_words(DATA, &[18 << 32, 3, 1 << 32, 25]);
        host.ok(1, Command::new(9).set(10, 1).flag(11, 2));
        host.ok(1, Command::blocks(8, 30, 1));
        let kept: Vec<u64> = (0..33).filter(|&n| host.first_byte_of(n) == 7).collect();
        assert_eq!(kept, [0, 1, 2, 21, 22, 23, 24, 26, 27, 28, 29, 31]);
    }
    let mut edge = [0; 2];
    image.read_exact_at(&mut edge, 3 * 512 - 1).unwrap();
    assert_eq!(edge, [7, 0]);
}

#[test]
fn memory_follows_the_data_and_not_the_capacity() {
    let mut host = Host::new("instant namespace.size=256TiB");
    let last = (256 << 40) / 512 - 8;
    host.fill(Command::write(last, 8), 1);
    host.fill(Command::write(0, 8), 0);
    assert_eq!(host.first_byte_of(last), 1);
    assert_eq!(host.stat("namespaces")[0]["memory_bytes"], 4096);
    host.ok(0, Command::new(0x80));
    assert_eq!(host.stat("namespaces")[0]["memory_bytes"], 0);
}

#[test]
fn a_completion_comes_at_the_modelled_time_and_is_counted_and_traced() {
    let mut host = Host::new("slow-motion");
    let mut trace = temporary_file(0);
    host.device.trace_to(trace.try_clone().unwrap());
    let (start, third_slice) = (host.now, 2 * (4 << 30) / 16 / 512);
    let id = host.submit(1, Command::write(third_slice, 16));
    host.wait(16 * MS - 1);
    assert_eq!(host.reap_ids(1), []);
    host.wait(1);
    assert_eq!(host.reap_ids(1), [(id, 0)]);
    assert_eq!(host.device.next_deadline(), None);

    let stats = host.control("stats");
    assert_eq!(stats["die_busy_ns"], 32 * MS);
    assert_eq!(stats["queues"][1]["bytes"], 8192);
    assert_eq!(stats["namespaces"][0]["slice_bytes"][2], 8192);
    let mut line = String::new();
    trace.rewind().unwrap();
    trace.read_to_string(&mut line).unwrap();
    let expected = json!({
        "fetched_ns": start, "sq": 1, "priority": "urgent", "cid": id, "op": "write", "opcode": 1,
        "nsid": 1, "lba": third_slice, "bytes": 8192, "due_ns": host.now, "done_ns": host.now,
        "status": 0,
    });
    assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), expected);
}

#[test]
fn a_slowed_drive_takes_that_much_longer_and_is_busy_for_it() {
    let mut host = Host::new("slow-motion");
    let mut busy = 0;
    for factor in [3, 1000, 1] {
        host.control(&format!("slow factor={factor}"));
        let start = host.now;
        let [_, second] = [0, 1].map(|_| host.submit(1, Command::read(0, 1)));
        host.wait(8 * factor * MS - 1);
        assert_eq!(host.reap_ids(1).len(), 1);
        host.wait(1);
        assert_eq!(host.reap_ids(1), [(second, 0)]);
        busy += host.now - start;
        assert_eq!(host.stat("die_busy_ns"), busy);
    }
    for request in ["slow", "slow factor=0", "slow factor=1001"] {
        assert_eq!(host.device.control(host.now, request)["ok"], false);
    }
}

/// An eventfd, and a file for the device to signal it through.
pub fn eventfd() -> (EventFd, Option<std::fs::File>) {
    use std::os::fd::{AsRawFd, BorrowedFd};
    let eventfd = EventFd::new(EFD_NONBLOCK).unwrap();
    // SAFETY: `eventfd` keeps the descriptor open for longer than this borrow lasts.
    let copy = unsafe { BorrowedFd::borrow_raw(eventfd.as_raw_fd()) }.try_clone_to_owned();
    (eventfd, Some(copy.unwrap().into()))
}

#[test]
fn completions_that_fall_due_together_share_an_interrupt() {
    let mut host = Host::new("slow-motion");
    let (interrupts, file) = eventfd();
    host.device.interrupts().connect_vector(0, file);
    for block in [0, 8, 64] {
        host.submit(1, Command::read(block, 8));
    }
    host.settle();
    assert_eq!(interrupts.read().unwrap(), 2);
}

#[test]
fn the_pin_stays_up_until_the_queue_is_empty() {
    let mut host = Host::new("pin-interrupt");
    let (interrupts, file) = eventfd();
    host.device.interrupts().connect_pin(file);
    let fires_when_unmasked = |host: &mut Host| {
        host.device.interrupts().mask_pin(false);
        host.device.run(host.now);
        interrupts.read().is_ok()
    };
    host.set_register(0x0c, 1);
    host.submit(1, Command::read(0, 1));
    assert!(!fires_when_unmasked(&mut host));
    host.set_register(0x10, 1);
    assert_eq!(interrupts.read().unwrap(), 1);
    assert!(fires_when_unmasked(&mut host));
    host.reap(1);
    assert!(!fires_when_unmasked(&mut host));
}

#[test]
fn a_full_completion_queue_holds_completions_back() {
    let mut host = Host::new("instant");
    let ids: Vec<_> = (0..25)
        .map(|_| (host.submit(1, Command::read(0, 1)), 0))
        .collect();
    assert_eq!(host.reap_ids(1), ids[..15]);
    assert_eq!(host.reap_ids(1), ids[15..]);
}

#[test]
fn shadow_doorbells_spare_register_writes_and_never_stall() {
    let mut host = Host::new("instant");
    let (values, event_indexes) = (LISTS, LISTS + PAGE);
    host.ok(0, Command::new(0x7c).prps(values, event_indexes));
    let update = |host: &mut Host, doorbell: u16, new: u32| {
        let offset = 4 * u64::from(doorbell);
        let word = |host: &Host, base| number(&host.peek(base + offset, 2)) as u16;
        let old = word(host, values);
        host.poke(values + offset, &new.to_le_bytes());
        let past_event = (new as u16).wrapping_sub(word(host, event_indexes));
        if past_event.wrapping_sub(1) < (new as u16).wrapping_sub(old) {
            host.ring(doorbell, new);
        }
    };
    let before = host.stat("doorbell_writes").as_u64().unwrap();
    let mut completed = 0;
    // Some bursts are longer than the completion queue.
    for burst in [1; 100].into_iter().chain([25, 3, 25]) {
        for id in 0..burst {
            let tail = host.enqueue(1, Command::read(0, 1).set(0, pair(2, id)));
            update(&mut host, 2, tail);
        }
        for _ in 0..2 {
            let (found, head) = host.collect(1);
            completed += found.len();
            update(&mut host, 3, head);
        }
    }
    assert_eq!(completed, 153);
    assert!(host.stat("doorbell_writes").as_u64().unwrap() - before < 153 + 30);
}
