// SPDX-License-Identifier: GPL-2.0

//! Seeded properties: nothing that a host does breaks the device, and data is never wrong.

use crate::host::*;
use fastrand::Rng;
use ssd_emu::Access;
use ssd_model::profile::preset_names;

const ADMIN_OPCODES: &[u8] = &[0, 1, 2, 4, 5, 6, 8, 9, 9, 9, 0x0a, 0x0c, 0x7c, 0x80];
const IO_OPCODES: &[u8] = &[0, 1, 1, 2, 2, 8, 9, 0x79, 0x7a, 0x7d];
const REQUESTS: &[&str] = &[
    "fault lost-command abort=hangs",
    "fault lost-completion on=any",
    "fault late-completion delay=1s on=admin",
    "fault duplicate-completion delay=1ms on=any count=3",
    "fault unknown-completion on=async-event",
    "fault error every=5 count=3",
    "fault fatal until=flr after=9",
    "fault power-loss after=3",
    "fault remove on=admin",
    "fault media-error lba=0 blocks=9",
    "fault failing warning=read-only",
    "fault change-identity block_size=64k",
    "namespace add id=2 size=16M metadata=3",
    "namespace resize id=1 size=16M",
    "namespace resize id=1 size=512",
    "namespace remove id=2",
    "clear",
];

fn pick<T: Copy>(random: &mut Rng, values: &[T]) -> T {
    values[random.usize(..values.len())]
}

/// Mostly values that get past the first check, or that lie on an edge.
fn word(random: &mut Rng) -> u32 {
    match random.u8(..10) {
        0..3 => 0,
        3..5 => random.u32(..14),
        5 => pair(random.u32(..4), random.u32(..4)),
        6 => 1 << random.u32(..32),
        7 => u32::MAX - random.u32(..2),
        8 => random.u32(..64),
        _ => random.u32(..),
    }
}

fn address(random: &mut Rng) -> u64 {
    match random.u8(..12) {
        0 => random.u64(..),
        1 => u64::MAX - PAGE + 1,
        2 => MEMORY_SIZE - 4 * random.u64(..9),
        3 => LISTS + 4 * random.u64(..2 * PAGE),
        _ => LISTS + PAGE * random.u64(..8),
    }
}

fn command(random: &mut Rng, queue: u16) -> Command {
    let opcode = pick(
        random,
        if queue == 0 {
            ADMIN_OPCODES
        } else {
            IO_OPCODES
        },
    );
    let mut command = Command::new(opcode).prps(address(random), address(random));
    command = command.set64(4, address(random));
    for dword in 10..16 {
        if random.bool() {
            command = command.set(dword, word(random));
        }
    }
    match random.u8(..12) {
        0 => command.set(random.usize(..16), word(random)),
        1 => command.set(1, word(random)),
        2 => (command.flag(0, 14).set(8, 16 * random.u32(..33))).set(9, random.u32(..4) << 28),
        3 => command.set64(13, address(random)),
        _ => command,
    }
}

fn misbehave(host: &mut Host, random: &mut Rng) {
    let mut bytes = word(random).to_le_bytes().repeat(2);
    let bytes = &mut bytes[..pick(random, &[0, 1, 2, 4, 4, 4, 4, 8])];
    let anywhere = address(random);
    let register = 4 * random.u64(..16);
    match random.u8(..200) {
        0..2 => host.device.write_bar(host.now, register, bytes),
        2 => host.device.write_bar(host.now, anywhere % 0x5000, bytes),
        3 => host.device.read_bar(host.now, anywhere, bytes),
        4 => host.device.read_bar(host.now, register, bytes),
        5 => host
            .device
            .write_config(host.now, random.u64(..0xb0), bytes),
        6 => host.device.read_config(anywhere, bytes),
        7..10 => host.ring(random.u16(..8), word(random)),
        10 => host.device.memory().unmap(anywhere, random.u64(..2 * PAGE)),
        11..16 => drop(host.device.control(host.now, pick(random, REQUESTS))),
        16..30 => host.wait(random.u64(..20 * MS)),
        30..50 => {
            let words = [address(random), word(random).into(), address(random)];
            host.poke_words(LISTS + PAGE * random.u64(..8) + 8 * random.u64(..2), &words);
        }
        _ => {
            let queue = random.u16(..2);
            host.submit(queue, command(random, queue));
            host.reap(queue);
        }
    }
}

#[test]
fn random_commands_and_register_writes_leave_a_drive_that_a_reset_revives() {
    let rounds = std::env::var("SSD_EMU_ROUNDS").map_or(40, |text| text.parse().unwrap());
    for (seed, name) in (0..).zip(preset_names()) {
        let mut random = Rng::with_seed(seed);
        let mut host = Host::new(name);
        let mut violations = 0;
        for _ in 0..rounds {
            for _ in 0..150 {
                misbehave(&mut host, &mut random);
            }
            violations += host.device.violations();
            host.control("clear");
            host.device.reset();
            host.control("clear-violations");
            host.map(0, MEMORY_SIZE, Access::Write);
            host.set_up_pci();
            host.restart();
            assert_eq!(&host.page(0, Command::identify(1, 0))[24..31], b"ssd-emu");
            assert_eq!(host.stat("in_flight"), 0);
            assert_eq!(host.device.violations(), 0);
        }
        assert!(violations > 0 && host.stat("flushes") != 0, "{name}");
    }
}

#[test]
fn reads_return_what_a_reference_says_through_flushes_and_power_losses() {
    let mut random = Rng::with_seed(1);
    let mut host = Host::new("consumer");
    let (mut current, mut durable) = ([0; 64], [0; 64]);
    for _ in 0..5000 {
        let (first, count, byte) = (random.u64(..56), random.u32(1..=8), random.u8(..));
        let range = first as usize..first as usize + count as usize;
        match random.u8(..20) {
            0 => {
                host.ok(1, Command::new(0));
                durable = current;
            }
            1 => {
                host.control("fault power-loss");
                host.restart();
                current = durable;
            }
            2..8 => {
                host.fill(Command::write(first, count), byte);
                current[range].fill(byte);
            }
            kind @ 8..10 => {
                let (opcode, byte) = if kind == 8 { (1, byte) } else { (8, 0) };
                host.fill(Command::blocks(opcode, first, count).flag(12, 30), byte);
                current[range.clone()].fill(byte);
                durable[range].fill(byte);
            }
            _ => {
                let expected: Vec<u8> = current[range].iter().flat_map(|&b| [b; 512]).collect();
                assert!(host
                    .page(1, Command::read(first, count))
                    .starts_with(&expected));
            }
        }
    }
}
