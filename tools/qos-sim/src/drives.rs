// SPDX-License-Identifier: GPL-2.0

//! The drives that the benchmark's rows run on.

use crate::MICROSECOND;
use ssd_model::Profile;

/// A preset of `ssd-emu`, with some settings changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Drive {
    /// Its name.
    pub name: &'static str,
    /// The preset that it starts from.
    pub preset: &'static str,
    /// Each is `KEY=VALUE`, as `ssd-emu --set` takes it.
    pub settings: &'static [&'static str],
    /// The time for an unloaded read of 4 KiB. Where there are two kinds of page it is that of
    /// the slower, which is what an unloaded 99th percentile shows.
    pub base_ns: u64,
}

/// The drive that the rows' depths were chosen for.
pub const SLOW_MOTION: Drive = Drive {
    name: "slow-motion",
    preset: "slow-motion",
    settings: &[],
    base_ns: 4000 * MICROSECOND,
};

/// The same, but it takes 1 MiB as one command.
pub const LARGE_TRANSFER: Drive = Drive {
    name: "large-transfer",
    settings: &["controller.max_transfer=1MiB"],
    ..SLOW_MOTION
};

/// The same after long random writing. Small blocks give a window many collections.
pub const WORN: Drive = Drive {
    name: "worn",
    settings: &[
        "ftl.aged=true",
        "flash.pages_per_block=64",
        "flash.erase=20ms",
    ],
    ..SLOW_MOTION
};

/// Other drives in slow motion.
pub const VARIANTS: [Drive; 3] = [
    Drive {
        name: "narrow",
        settings: &["flash.channels=2", "flash.read=3ms", "flash.program=8ms"],
        base_ns: 3000 * MICROSECOND,
        ..SLOW_MOTION
    },
    Drive {
        name: "buffered",
        settings: &[
            "flash.channels=6",
            "flash.read=5ms",
            "flash.program=20ms",
            "flash.write_buffer=1MiB",
            "controller.overhead=300us",
        ],
        base_ns: 5300 * MICROSECOND,
        ..SLOW_MOTION
    },
    UNEVEN,
];

/// A drive whose pages take either of two times.
pub const UNEVEN: Drive = Drive {
    name: "uneven",
    settings: &[
        "flash.channels=4",
        "flash.dies_per_channel=3",
        "flash.transfer=300us",
        "flash.read=4ms",
        "flash.upper_read=8ms",
        "flash.program=10ms",
        "flash.upper_program=30ms",
        "flash.variability=5%",
    ],
    base_ns: 8500 * MICROSECOND,
    ..SLOW_MOTION
};

/// A wide drive at its real speed.
pub const DATACENTER: Drive = Drive {
    name: "datacenter",
    preset: "datacenter",
    settings: &[],
    base_ns: 95 * MICROSECOND,
};

const CONSUMER: Drive = Drive {
    name: "consumer",
    preset: "consumer",
    settings: &[],
    base_ns: 113 * MICROSECOND,
};

/// Drives at their real speed.
pub const PRESETS: [Drive; 3] = [
    CONSUMER,
    DATACENTER,
    Drive {
        name: "aged",
        settings: &["ftl.aged=true"],
        ..CONSUMER
    },
];

impl Drive {
    /// Every drive.
    pub fn all() -> impl Iterator<Item = Self> {
        let reference = [SLOW_MOTION, LARGE_TRANSFER, WORN].into_iter();
        reference.chain(VARIANTS).chain(PRESETS)
    }

    /// Its description for the timing model.
    ///
    /// # Panics
    ///
    /// If there is no such preset or setting.
    pub fn profile(&self) -> Profile {
        let mut profile = Profile::preset(self.preset).expect("a preset");
        for setting in self.settings {
            let (key, value) = setting.split_once('=').expect("KEY=VALUE");
            profile.set(key, value).expect("a valid setting");
        }
        profile
    }

    /// How many pages it works on at once.
    pub fn width(&self) -> u32 {
        let flash = self.profile().flash;
        match flash.independent_planes {
            true => flash.planes(),
            false => flash.dies(),
        }
    }
}
