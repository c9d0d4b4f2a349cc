// SPDX-License-Identifier: GPL-2.0

//! A small NVMe driver on a virtual clock. It shares no definitions with the device.

use serde_json::Value;
use ssd_emu::{Access, Device};
use ssd_model::Profile;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use vmm_sys_util::tempfile::TempFile;

pub const MS: u64 = 1_000_000;
pub const PAGE: u64 = 4096;
pub const MEMORY_SIZE: u64 = 16 << 20;
/// Free for a test's PRP lists and the like, up to `DATA`.
pub const LISTS: u64 = 4 << 20;
pub const DATA: u64 = 8 << 20;
const QUEUE_SPACE: u64 = 128 << 10;

pub const CC: u64 = 0x14;
pub const CSTS: u64 = 0x1c;
pub const ENABLE: u32 = 0x46_0001;
pub const DNR: u16 = 0x4000;

/// A submission queue entry, as its dwords.
#[derive(Clone, Copy, Default)]
pub struct Command(pub [u32; 16]);

impl Command {
    /// For namespace 1, with its data at `DATA`.
    pub fn new(opcode: u8) -> Self {
        let command = Self::default().set(0, opcode.into()).set(1, 1);
        command.prps(DATA, DATA + PAGE)
    }

    pub fn set(mut self, dword: usize, value: u32) -> Self {
        self.0[dword] = value;
        self
    }

    pub fn flag(self, dword: usize, bit: u32) -> Self {
        self.set(dword, self.0[dword] | (1 << bit))
    }

    pub fn set64(self, dword: usize, value: u64) -> Self {
        let low = self.set(dword, value as u32);
        low.set(dword + 1, (value >> 32) as u32)
    }

    pub fn prps(self, first: u64, second: u64) -> Self {
        self.set64(6, first).set64(8, second)
    }

    pub fn blocks(opcode: u8, first: u64, count: u32) -> Self {
        Self::new(opcode).set64(10, first).set(12, count - 1)
    }

    pub fn read(first: u64, count: u32) -> Self {
        Self::blocks(2, first, count)
    }

    pub fn write(first: u64, count: u32) -> Self {
        Self::blocks(1, first, count)
    }

    pub fn feature(id: u32, value: u32) -> Self {
        Self::new(9).set(10, id).set(11, value)
    }

    pub fn identify(structure: u32, nsid: u32) -> Self {
        Self::new(6).set(1, nsid).set(10, structure)
    }

    pub fn log(page: u32) -> Self {
        Self::new(2).set(1, u32::MAX).set(10, pair(page, 1023))
    }

    pub fn create_cq(id: u16, entries: u32) -> Self {
        let command = Self::new(5).prps(cq_address(id), 0);
        command.set(10, pair(id.into(), entries - 1)).set(11, 0b11)
    }

    pub fn create_sq(id: u16, entries: u32, priority: u32) -> Self {
        let command = Self::new(1).prps(sq_address(id), 0);
        let command = command.set(10, pair(id.into(), entries - 1));
        command.set(11, pair(1 + 2 * priority, id.into()))
    }
}

/// Two halves of a dword.
pub fn pair(low: u32, high: u32) -> u32 {
    low | (high << 16)
}

pub fn number(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

pub fn temporary_file(size: u64) -> File {
    let file = TempFile::new().unwrap().into_file();
    file.set_len(size).unwrap();
    file
}

fn sq_address(id: u16) -> u64 {
    (2 * u64::from(id) + 1) * QUEUE_SPACE
}

fn cq_address(id: u16) -> u64 {
    sq_address(id) + QUEUE_SPACE
}

#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub result: u64,
    pub head: u16,
    pub queue: u16,
    pub id: u16,
    pub status: u16,
}

#[derive(Default)]
struct QueuePair {
    entries: u64,
    submitted: u64,
    reaped: u64,
}

pub struct Host {
    pub device: Device,
    pub now: u64,
    memory: File,
    stride: u64,
    queues: BTreeMap<u16, QueuePair>,
    next_id: u16,
}

/// A preset's name, then any settings, with spaces between.
pub fn profile(description: &str) -> Profile {
    let mut words = description.split(' ');
    let mut profile = Profile::preset(words.next().unwrap()).unwrap();
    for (key, value) in words.map(|setting| setting.split_once('=').unwrap()) {
        profile.set(key, value).unwrap();
    }
    profile
}

impl Host {
    /// With the controller still disabled.
    pub fn attach(profile: Profile, images: Vec<File>) -> Self {
        let memory = temporary_file(MEMORY_SIZE);
        let mut host = Self {
            stride: profile.controller.doorbell_stride,
            device: Device::new(profile, images).unwrap(),
            now: 0,
            memory,
            queues: BTreeMap::new(),
            next_id: 0,
        };
        host.map(0, MEMORY_SIZE, Access::Write);
        host.set_up_pci();
        host
    }

    /// Running, with I/O queue pair 1.
    pub fn new(description: &str) -> Self {
        let mut host = Self::attach(profile(description), Vec::new());
        host.restart();
        host
    }

    pub fn map(&mut self, address: u64, size: u64, access: Access) {
        let (file, memory) = (self.memory.try_clone().unwrap(), self.device.memory());
        memory.map(address, size, file, address, access).unwrap();
    }

    /// Bus mastering and MSI-X.
    pub fn set_up_pci(&mut self) {
        self.device.write_config(self.now, 0x04, &[0b110]);
        self.device.write_config(self.now, 0xa3, &[0x80]);
    }

    pub fn register(&mut self, offset: u64) -> u32 {
        let mut value = [0; 4];
        self.device.read_bar(self.now, offset, &mut value);
        u32::from_le_bytes(value)
    }

    pub fn set_register(&mut self, offset: u64, value: u32) {
        let bytes = value.to_le_bytes();
        self.device.write_bar(self.now, offset, &bytes);
    }

    /// Resets and enables the controller, without waiting for it.
    pub fn enable(&mut self, configuration: u32) {
        self.set_register(CC, 0);
        self.queues.clear();
        self.start_queue(0, 32);
        self.set_register(0x24, pair(31, 31));
        for (offset, address) in [(0x28, sq_address(0)), (0x30, cq_address(0))] {
            let bytes = address.to_le_bytes();
            self.device.write_bar(self.now, offset, &bytes);
        }
        self.set_register(CC, configuration);
    }

    pub fn restart(&mut self) {
        let has_command_sets = self.register(4) & (1 << 11) != 0;
        self.enable(ENABLE | (0x60 * u32::from(has_command_sets)));
        self.wait(500 * MS);
        assert_eq!(self.register(CSTS), 1);
        self.add_queue(1, 16, 0);
    }

    fn start_queue(&mut self, id: u16, entries: u32) {
        self.poke(cq_address(id), &vec![0; 16 * entries as usize]);
        let queue = QueuePair {
            entries: entries.into(),
            ..QueuePair::default()
        };
        self.queues.insert(id, queue);
    }

    pub fn add_queue(&mut self, id: u16, entries: u32, priority: u32) {
        self.start_queue(id, entries);
        self.ok(0, Command::create_cq(id, entries));
        self.ok(0, Command::create_sq(id, entries, priority));
    }

    pub fn poke(&self, address: u64, data: &[u8]) {
        self.memory.write_all_at(data, address).unwrap();
    }

    pub fn poke_words(&self, address: u64, words: &[u64]) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.poke(address, &bytes);
    }

    pub fn peek(&self, address: u64, len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        self.memory.read_exact_at(&mut data, address).unwrap();
        data
    }

    /// Doorbell `2 * queue` is a submission queue's, and the next its completion queue's.
    pub fn ring(&mut self, doorbell: u16, value: u32) {
        self.set_register(0x1000 + u64::from(doorbell) * self.stride, value);
    }

    /// Queues a command with the id that it has, and returns the value for the doorbell.
    pub fn enqueue(&mut self, queue: u16, command: Command) -> u32 {
        let pair = self.queues.get_mut(&queue).unwrap();
        let slot = pair.submitted % pair.entries;
        pair.submitted += 1;
        let tail = pair.submitted % pair.entries;
        let bytes = command.0.map(u32::to_le_bytes);
        self.poke(sq_address(queue) + 64 * slot, bytes.as_flattened());
        tail as u32
    }

    /// Returns the id that it gave the command.
    pub fn submit(&mut self, queue: u16, command: Command) -> u16 {
        self.next_id = self.next_id.wrapping_add(1);
        let first = pair(command.0[0] & 0xffff, self.next_id.into());
        let tail = self.enqueue(queue, command.set(0, first));
        self.ring(2 * queue, tail);
        self.next_id
    }

    /// The completions that have been posted, and the value for the doorbell.
    pub fn collect(&mut self, queue: u16) -> (Vec<Completion>, u32) {
        let mut found = Vec::new();
        loop {
            let QueuePair {
                entries, reaped, ..
            } = self.queues[&queue];
            let entry = self.peek(cq_address(queue) + 16 * (reaped % entries), 16);
            if u64::from(entry[14] & 1) == reaped / entries % 2 {
                return (found, (reaped % entries) as u32);
            }
            found.push(Completion {
                result: number(&entry[..8]),
                head: number(&entry[8..10]) as u16,
                queue: number(&entry[10..12]) as u16,
                id: number(&entry[12..14]) as u16,
                status: number(&entry[14..]) as u16 >> 1,
            });
            self.queues.get_mut(&queue).unwrap().reaped += 1;
        }
    }

    pub fn reap(&mut self, queue: u16) -> Vec<Completion> {
        let (found, head) = self.collect(queue);
        if !found.is_empty() {
            self.ring(2 * queue + 1, head);
        }
        found
    }

    /// The id and status of each completion that has been posted.
    pub fn reap_ids(&mut self, queue: u16) -> Vec<(u16, u16)> {
        let found = self.reap(queue).into_iter();
        found.map(|done| (done.id, done.status)).collect()
    }

    /// Runs the device whenever it asks to be run.
    pub fn wait(&mut self, ns: u64) {
        self.now += ns;
        while let Some(due) = self.device.next_deadline().filter(|&due| due <= self.now) {
            self.device.run(due);
        }
    }

    /// Waits until the device has nothing more to do.
    pub fn settle(&mut self) {
        while let Some(due) = self.device.next_deadline() {
            self.wait(due - self.now);
        }
    }

    /// Runs one command, which must be the only one to complete on its queue.
    pub fn run(&mut self, queue: u16, command: Command) -> Completion {
        let id = self.submit(queue, command);
        self.settle();
        let found = self.reap(queue);
        assert!(found.len() == 1 && found[0].id == id, "{id}: {found:?}");
        assert_eq!(found[0].queue, queue);
        found[0]
    }

    /// Runs a command that must succeed, and returns its result.
    #[track_caller]
    pub fn ok(&mut self, queue: u16, command: Command) -> u64 {
        let done = self.run(queue, command);
        assert_eq!(done.status, 0);
        done.result
    }

    /// The page that a command returns.
    #[track_caller]
    pub fn page(&mut self, queue: u16, command: Command) -> Vec<u8> {
        self.poke(DATA, &[0xee; PAGE as usize]);
        self.ok(queue, command);
        self.peek(DATA, PAGE as usize)
    }

    /// Runs a command whose data is `byte` over and over, and returns its status.
    pub fn fill(&mut self, command: Command, byte: u8) -> u16 {
        self.poke(DATA, &[byte; 2 * PAGE as usize]);
        self.run(1, command).status
    }

    pub fn first_byte_of(&mut self, block: u64) -> u8 {
        self.page(1, Command::read(block, 1))[0]
    }

    #[track_caller]
    pub fn control(&mut self, request: &str) -> Value {
        let reply = self.device.control(self.now, request);
        assert_eq!(reply["ok"], true, "{reply}");
        reply
    }

    pub fn stat(&mut self, name: &str) -> Value {
        self.control("stats")[name].take()
    }

    /// There has been exactly one violation, which mentions `text`.
    #[track_caller]
    pub fn expect_violation(&mut self, text: &str) {
        let reply = self.control("clear-violations");
        assert_eq!(reply["violations"], 1, "{text}: {reply}");
        assert!(reply["log"][0].as_str().unwrap().contains(text), "{reply}");
    }
}

/// A test fails if it leaves a violation that it did not expect.
impl Drop for Host {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let reply = self.control("violations");
            assert_eq!(reply["violations"], 0, "{reply}");
        }
    }
}
