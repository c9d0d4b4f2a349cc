// SPDX-License-Identifier: GPL-2.0

//! The `ssd-emu` program: its arguments, sockets and exit status.

use serde_json::Value;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};
use vfio_user::Client;
use vmm_sys_util::tempdir::TempDir;

const BAR: u32 = 0;
const CONFIG: u32 = 7;

struct Scratch(TempDir);

/// Does not outlive a test that fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
    }
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "it hangs");
        sleep(Duration::from_millis(5));
    }
}

impl Scratch {
    fn new() -> Self {
        Self(TempDir::new_with_prefix(std::env::temp_dir().join("ssd-emu")).unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.as_path().join(name)
    }

    fn listing(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.as_path()).unwrap();
        let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
        let mut names: Vec<_> = entries.flatten().map(name).collect();
        names.sort();
        names
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ssd-emu"));
        command.current_dir(self.0.as_path());
        command.args(arguments.split_whitespace());
        command
    }

    fn start(&self, arguments: &str) -> (Running, Client) {
        let mut command = self.command(&format!("--socket sock {arguments}"));
        let mut child = Running(command.stderr(Stdio::null()).spawn().unwrap());
        loop {
            if let Ok(client) = Client::new(&self.path("sock")) {
                return (child, client);
            }
            assert_eq!(child.0.try_wait().unwrap(), None);
            sleep(Duration::from_millis(5));
        }
    }

    #[track_caller]
    fn expect_refusal(&self, arguments: &str, cause: &str) {
        let before = self.listing();
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(message.contains(cause), "{arguments}: {message}");
        assert!(!message.contains('\x1b'));
        assert_eq!(output.status.code(), Some(2));
        assert_eq!(self.listing(), before);
    }
}

#[test]
fn it_serves_until_the_client_leaves_and_then_gives_its_verdict() {
    for (register, violations) in [(0x24, 0), (0x00, 1)] {
        let scratch = Scratch::new();
        // As a killed emulator leaves it.
        drop(UnixListener::bind(scratch.path("control")).unwrap());
        let (mut emulator, mut client) = scratch.start("--control control --stats stats");
        let mut ids = [0; 4];
        client.region_read(CONFIG, 0, &mut ids).unwrap();
        assert_eq!(ids, [0x36, 0x1b, 0x5d, 0x7e]);
        client.region_write(BAR, register, &[0; 4]).unwrap();
        client.shutdown().unwrap();
        assert_eq!(emulator.0.wait().unwrap().code(), Some(violations));
        assert_eq!(scratch.listing(), ["stats"]);
        let stats: Value =
            serde_json::from_slice(&fs::read(scratch.path("stats")).unwrap()).unwrap();
        assert_eq!(stats["violations"], violations);
    }
}

#[test]
fn the_control_socket_answers_each_line_on_each_connection() {
    let scratch = Scratch::new();
    fs::write(scratch.path("image"), [1; 8192]).unwrap();
    let _running = scratch.start("--control control --image image --fault lost-command,after=5");
    let [mut idle, mut busy] =
        [0, 1].map(|_| UnixStream::connect(scratch.path("control")).unwrap());
    idle.write_all(b"sta").unwrap();
    let requests = [&[b'x'; 9000][..], b"\n\n\xff\r\nstats\n"].concat();
    busy.write_all(&requests).unwrap();
    let replies = |stream| {
        let lines = BufReader::new(stream).lines();
        lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap())
    };
    let found: Vec<_> = replies(busy).take(3).collect();
    assert_eq!(
        [0, 1, 2].map(|n| found[n]["ok"] == true),
        [false, false, true]
    );
    assert_eq!(found[2]["faults_armed"][0], "lost-command");
    idle.write_all(b"ts\n").unwrap();
    assert_eq!(replies(idle).next().unwrap()["namespaces"][0]["size"], 8192);

    scratch.expect_refusal("--socket sock", "not an abandoned socket");
    scratch.expect_refusal("--socket other --image image", "in use");
}

#[test]
fn a_start_that_fails_says_why_and_changes_nothing() {
    let scratch = Scratch::new();
    fs::write(scratch.path("old"), [1; 1024]).unwrap();
    fs::write(scratch.path("odd"), [1; 1000]).unwrap();
    fs::write(scratch.path("my.toml"), "[flash]\nread = 4").unwrap();
    for (arguments, cause) in [
        (
            "--profile my.toml",
            "my.toml:2: flash.read: '4' needs a unit",
        ),
        ("--profile none.toml", "none.toml: No such file"),
        ("--profile \x1b[2J", "there is no preset"),
        ("--profile /dev/zero", "too large"),
        ("--set flash.read", "is not KEY=VALUE"),
        ("--set flash.channels=0", "flash.channels: 0 is not from 1"),
        ("--seed \x1b[2J", "--seed"),
        ("--image new --fault media-error,lba=9999999", "has only"),
        ("--image odd", "odd: namespace.1.size: 1000 is not"),
        ("--image .", "not a regular file"),
        ("--image new --image old", "more images than namespaces"),
        ("--image new --profile zoned", "zones"),
        ("--image old --trace old", "in use"),
        ("--image new --trace old --control no/such", "no/such"),
        ("--control old", "not an abandoned socket"),
    ] {
        scratch.expect_refusal(&format!("--socket sock {arguments}"), cause);
        assert_eq!(fs::read(scratch.path("old")).unwrap(), [1; 1024]);
    }
}

#[test]
fn a_signal_ends_a_long_start_and_leaves_the_files_as_they_were() {
    let scratch = Scratch::new();
    let data = vec![1; 1 << 20];
    fs::write(scratch.path("old"), &data).unwrap();
    fs::write(scratch.path("empty"), "").unwrap();
    // So many blocks in one plane take minutes to age.
    let arguments = "--socket sock --image old --image empty --image new --set ftl.aged=true \
        --set flash.channels=1 --set flash.pages_per_block=4 \
        --set namespace.2.size=16GiB --set namespace.3.size=1MiB";
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        let mut emulator = Running(scratch.command(arguments).spawn().unwrap());
        eventually(|| scratch.path("new").exists());
        // SAFETY: The call takes only numbers, and the child has not been waited for.
        unsafe { libc::kill(emulator.0.id() as i32, signal) };
        eventually(|| emulator.0.try_wait().unwrap().is_some());
        assert_eq!(emulator.0.wait().unwrap().code(), Some(0));
        assert_eq!(scratch.listing(), ["empty", "old"]);
        assert!(fs::read(scratch.path("old")).unwrap() == data);
        assert_eq!(fs::metadata(scratch.path("empty")).unwrap().len(), 0);
    }
}

#[test]
fn a_profile_near_the_size_limit_is_read_to_its_end() {
    let scratch = Scratch::new();
    let text = "[[namespace]]\nsize = 1MiB\n".repeat(39_000) + "id = 1\n";
    let head = "controller.max_namespaces = 65536\n";
    fs::write(scratch.path("big.toml"), head.to_owned() + &text).unwrap();
    let mut command = scratch.command("--print-profile --profile big.toml");
    let mut emulator = Running(command.stderr(Stdio::piped()).spawn().unwrap());
    eventually(|| emulator.0.try_wait().unwrap().is_some());
    let message = std::io::read_to_string(emulator.0.stderr.take().unwrap()).unwrap();
    assert!(
        message.contains(":78002: namespace.1.id: is used twice"),
        "{message}"
    );
}

#[test]
fn a_printed_profile_reads_back() {
    let scratch = Scratch::new();
    let print = |arguments| scratch.command(arguments).output().unwrap().stdout;
    let printed = print("--print-profile --profile consumer --seed 9 --set flash.read=3us");
    assert!(String::from_utf8_lossy(&printed).contains("\nread = \"3us\"\n"));
    fs::write(scratch.path("mine"), &printed).unwrap();
    assert_eq!(print("--print-profile --profile mine"), printed);
}
