// SPDX-License-Identifier: GPL-2.0

//! The limits of each setting. They also keep the model's arithmetic from overflowing.

use super::units::{Notation, Size, GIB, KIB, MIB, SECOND, TIB};
use super::{Controller, Flash, Namespace, Profile, ProfileError, Version};
use std::collections::HashSet;
use std::fmt::Display;
use std::ops::RangeInclusive;

type Checked = Result<(), ProfileError>;

const MAX_CAPACITY: u64 = 256 * TIB;
/// Ageing maps every page, at about 25 bytes and 0.2 µs each.
const MAX_AGED_PAGES: u64 = 1 << 24;

fn require(key: &str, holds: bool, cause: impl Into<String>) -> Checked {
    match holds {
        true => Ok(()),
        false => Err(ProfileError::of_key(key, cause)),
    }
}

fn within<T: PartialOrd + Display>(key: &str, value: T, range: RangeInclusive<T>) -> Checked {
    let cause = format!("{value} is not from {} to {}", range.start(), range.end());
    require(key, range.contains(&value), cause)
}

fn size(bytes: u64) -> String {
    Size::show(&bytes).replace('"', "")
}

fn power_of_two(key: &str, value: u64, least: u64, most: u64) -> Checked {
    let holds = value.is_power_of_two() && (least..=most).contains(&value);
    let [value, least, most] = [value, least, most].map(size);
    let cause = format!("{value} is not a power of two from {least} to {most}");
    require(key, holds, cause)
}

fn at_most(key: &str, value: u64, most: u64) -> Checked {
    let cause = format!("{} is more than {}", size(value), size(most));
    require(key, value <= most, cause)
}

impl Controller {
    fn validate(&self) -> Checked {
        for (key, text, most) in [
            ("controller.model", &self.model, 40),
            ("controller.serial", &self.serial, 20),
            ("controller.firmware", &self.firmware, 8),
        ] {
            let ascii = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
            let cause = format!("'{text}' is not 1 to {most} ASCII characters");
            require(key, ascii && (1..=most).contains(&text.len()), cause)?;
        }
        within("controller.vendor_id", self.vendor_id, 1..=0xfffe)?;
        within("controller.io_queues", self.io_queues, 1..=1024)?;
        within("controller.vectors", self.vectors, 0..=1025)?;
        within("controller.queue_entries", self.queue_entries, 2..=65536)?;
        let stride = self.doorbell_stride;
        power_of_two("controller.doorbell_stride", stride, 4, 4 * KIB)?;
        if self.max_transfer != 0 {
            power_of_two("controller.max_transfer", self.max_transfer, 8 * KIB, GIB)?;
        }
        within("controller.max_in_flight", self.max_in_flight, 1..=1 << 20)?;
        let ready_fits = self.ready_ns <= 3600 * SECOND;
        require("controller.ready_time", ready_fits, "is over an hour")?;
        let timeout_fits = (SECOND / 2..=255 * SECOND / 2).contains(&self.ready_timeout_ns);
        let cause = "is not from 0.5 s to 127.5 s";
        require("controller.ready_timeout", timeout_fits, cause)?;
        at_most("controller.volatile_cache", self.volatile_cache, 4 * GIB)?;
        at_most("controller.host_memory", self.host_memory, 4 * GIB)?;
        within("controller.temperature", self.temperature, -273..=200)?;
        within("controller.max_namespaces", self.max_namespaces, 1..=65536)
    }
}

impl Flash {
    fn validate(&self) -> Checked {
        within("flash.channels", self.channels, 1..=1024)?;
        within("flash.dies_per_channel", self.dies_per_channel, 1..=256)?;
        within("flash.planes_per_die", self.planes_per_die, 1..=16)?;
        let cause = "makes more than 16384 planes in all";
        require("flash.channels", self.planes() <= 16384, cause)?;
        within("flash.pages_per_block", self.pages_per_block, 4..=16384)?;
        power_of_two("flash.page_size", self.page_size, 512, MIB)?;
        within("flash.variability", self.variability, 0.0..=0.9)?;
        at_most("flash.write_buffer", self.write_buffer, 4 * GIB)?;
        let holds_a_page = !(1..self.page_size).contains(&self.write_buffer);
        require("flash.write_buffer", holds_a_page, "is less than a page")?;
        for (key, upper, lower) in [
            ("flash.upper_read", self.upper_read_ns, self.read_ns),
            (
                "flash.upper_program",
                self.upper_program_ns,
                self.program_ns,
            ),
        ] {
            let cause = "is shorter than for a lower page; 0 makes them equal";
            require(key, upper == 0 || upper >= lower, cause)?;
        }
        Ok(())
    }
}

impl Profile {
    /// Checks every setting and how they fit together.
    pub fn validate(&self) -> Checked {
        self.controller.validate()?;
        self.flash.validate()?;
        self.validate_times()?;
        self.validate_zones()?;
        let spare = self.ftl.over_provisioning;
        within("ftl.over_provisioning", spare, 0.01..=4.0)?;

        require("namespace", !self.namespaces.is_empty(), "there is none")?;
        let mut ids = HashSet::new();
        for namespace in &self.namespaces {
            self.validate_namespace(namespace)?;
            let key = format!("namespace.{}.id", namespace.id);
            require(&key, ids.insert(namespace.id), "is used twice")?;
        }
        at_most("namespace.size", self.capacity(), MAX_CAPACITY)?;

        let most = size(MAX_AGED_PAGES * self.flash.page_size);
        let can_age = !self.ftl.aged || self.pages() <= MAX_AGED_PAGES;
        let cause = format!("only a drive of up to {most} can be aged");
        require("ftl.aged", can_age, cause)
    }

    /// Checks that this drive can have `namespace`.
    pub fn validate_namespace(&self, namespace: &Namespace) -> Checked {
        let key = |field| format!("namespace.{}.{field}", namespace.id);
        let most = self.controller.max_namespaces;
        let cause = format!("is not from 1 to controller.max_namespaces, {most}");
        require(&key("id"), (1..=most).contains(&namespace.id), cause)?;
        power_of_two(&key("block_size"), namespace.block_size, 512, 64 * KIB)?;
        within(&key("metadata"), namespace.metadata, 0..=128)?;
        at_most(&key("size"), namespace.size, MAX_CAPACITY)?;
        let (unit, name) = match self.zone_size() {
            Some(zone) => (zone.max(namespace.block_size), "zones"),
            None => (namespace.block_size, "blocks"),
        };
        let whole = namespace.size > 0 && namespace.size % unit == 0;
        let [bytes, each] = [namespace.size, unit].map(size);
        let cause = format!("{bytes} is not one or more whole {name} of {each}");
        require(&key("size"), whole, cause)
    }

    fn validate_times(&self) -> Checked {
        within("time_scale", self.time_scale, 0.0..=100_000.0)?;
        let flash = &self.flash;
        for (key, ns) in [
            ("controller.overhead", self.controller.overhead_ns),
            ("flash.transfer", flash.transfer_ns),
            ("flash.read", flash.read_ns),
            ("flash.program", flash.program_ns),
            ("flash.upper_read", flash.upper_read_ns),
            ("flash.upper_program", flash.upper_program_ns),
            ("flash.erase", flash.erase_ns),
            ("ftl.trim", self.ftl.trim_ns),
        ] {
            let cause = "is over 60 s once multiplied by time_scale";
            require(key, self.scaled(ns) <= 60 * SECOND, cause)?;
        }
        Ok(())
    }

    fn validate_zones(&self) -> Checked {
        let Some(zone) = self.zone_size() else {
            return Ok(());
        };
        let (planes, per_zone) = (self.flash.planes(), self.ftl.planes_per_zone);
        let divides = per_zone > 0 && planes % per_zone == 0;
        let cause = format!("{per_zone} does not divide the drive's {planes} planes");
        require("ftl.planes_per_zone", divides, cause)?;
        let cause = format!("makes zones of {}, less than 64KiB", size(zone));
        require("ftl.planes_per_zone", zone >= 64 * KIB, cause)?;
        let has_command_sets = self.controller.version >= Version::V2_0;
        let cause = "zones need controller.version 2.0";
        require("ftl.kind", has_command_sets, cause)?;
        require("ftl.aged", !self.ftl.aged, "a zoned drive cannot be aged")
    }
}
