// SPDX-License-Identifier: GPL-2.0

//! The name and notation of each setting, for files and the command line alike.

use super::units::{normalise, Choice, Count, Notation, Ratio, Size, Switch, Text, Time};
use super::{Namespace, Profile, ProfileError};

struct Key<T> {
    name: &'static str,
    notation: &'static str,
    set: fn(&mut T, &str) -> Result<(), String>,
    show: fn(&T) -> String,
}

macro_rules! keys {
    ($($name:literal: $notation:ident => $($field:ident).+,)*) => {
        &[$(Key {
            name: $name,
            notation: stringify!($notation),
            set: |owner, text| $notation::parse(text).map(|value| owner.$($field).+ = value),
            show: |owner| $notation::show(&owner.$($field).+),
        },)*]
    };
}

const DRIVE_KEYS: &[Key<Profile>] = keys! {
    "description": Text => description,
    "time_scale": Ratio => time_scale,
    "seed": Count => seed,
    "controller.model": Text => controller.model,
    "controller.serial": Text => controller.serial,
    "controller.firmware": Text => controller.firmware,
    "controller.vendor_id": Count => controller.vendor_id,
    "controller.device_id": Count => controller.device_id,
    "controller.version": Choice => controller.version,
    "controller.io_queues": Count => controller.io_queues,
    "controller.vectors": Count => controller.vectors,
    "controller.queue_entries": Count => controller.queue_entries,
    "controller.doorbell_stride": Size => controller.doorbell_stride,
    "controller.max_transfer": Size => controller.max_transfer,
    "controller.max_in_flight": Count => controller.max_in_flight,
    "controller.arbitration": Choice => controller.arbitration,
    "controller.overhead": Time => controller.overhead_ns,
    "controller.ready_time": Time => controller.ready_ns,
    "controller.ready_timeout": Time => controller.ready_timeout_ns,
    "controller.volatile_cache": Size => controller.volatile_cache,
    "controller.shadow_doorbells": Switch => controller.shadow_doorbells,
    "controller.sgl": Switch => controller.sgl,
    "controller.discard": Switch => controller.discard,
    "controller.write_zeroes": Switch => controller.write_zeroes,
    "controller.host_memory": Size => controller.host_memory,
    "controller.apst": Switch => controller.apst,
    "controller.temperature": Count => controller.temperature,
    "controller.identifiers": Choice => controller.identifiers,
    "controller.max_namespaces": Count => controller.max_namespaces,
    "flash.channels": Count => flash.channels,
    "flash.dies_per_channel": Count => flash.dies_per_channel,
    "flash.planes_per_die": Count => flash.planes_per_die,
    "flash.independent_planes": Switch => flash.independent_planes,
    "flash.pages_per_block": Count => flash.pages_per_block,
    "flash.page_size": Size => flash.page_size,
    "flash.transfer": Time => flash.transfer_ns,
    "flash.read": Time => flash.read_ns,
    "flash.program": Time => flash.program_ns,
    "flash.upper_read": Time => flash.upper_read_ns,
    "flash.upper_program": Time => flash.upper_program_ns,
    "flash.erase": Time => flash.erase_ns,
    "flash.registers": Choice => flash.registers,
    "flash.variability": Ratio => flash.variability,
    "flash.write_buffer": Size => flash.write_buffer,
    "ftl.kind": Choice => ftl.kind,
    "ftl.placement": Choice => ftl.placement,
    "ftl.over_provisioning": Ratio => ftl.over_provisioning,
    "ftl.gc_blocking": Choice => ftl.gc_blocking,
    "ftl.aged": Switch => ftl.aged,
    "ftl.trim": Time => ftl.trim_ns,
    "ftl.planes_per_zone": Count => ftl.planes_per_zone,
};

const NAMESPACE_KEYS: &[Key<Namespace>] = keys! {
    "id": Count => id,
    "size": Size => size,
    "block_size": Size => block_size,
    "metadata": Size => metadata,
};

fn assign<T>(keys: &[Key<T>], owner: &mut T, name: &str, text: &str) -> Result<(), String> {
    if let Some(key) = keys.iter().find(|key| key.name == name) {
        return (key.set)(owner, text);
    }
    let names = || keys.iter().map(|key| key.name);
    let leaf = name.rsplit('.').next().unwrap_or(name);
    let nearest = names()
        .find(|known| known.rsplit('.').next() == Some(leaf))
        .or_else(|| {
            let close = names().filter(|known| strsim::damerau_levenshtein(known, name) <= 3);
            close.min_by_key(|known| strsim::damerau_levenshtein(known, name))
        });
    Err(match nearest {
        Some(known) => format!("no such setting; did you mean '{known}'?"),
        None => "no such setting".into(),
    })
}

/// Whether the setting is text, in which `1.10` is not `1.1`.
pub(super) fn takes_text(name: &str) -> bool {
    let mut keys = DRIVE_KEYS.iter();
    keys.any(|key| key.name == name && key.notation == "Text")
}

/// `Flash. Page-Size` becomes `flash.page_size`.
pub(super) fn normalise_key(key: &str) -> String {
    let parts: Vec<_> = key.split('.').map(normalise).collect();
    parts.join(".")
}

impl Namespace {
    /// Sets `id`, `size`, `block_size` or `metadata` from text.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), ProfileError> {
        assign(NAMESPACE_KEYS, self, &normalise(key), text)
            .map_err(|cause| ProfileError::of_key(&format!("namespace.{key}"), cause))
    }
}

impl Profile {
    /// Sets one value from text, such as `flash.read` to `40us`, or else changes nothing.
    ///
    /// `namespace.size` is the first namespace's; `namespace.7.size` is that of namespace 7, which
    /// is added if need be. Call [`Profile::validate`] after the last change.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), ProfileError> {
        let key = normalise_key(key);
        let fail = |cause| ProfileError::of_key(&key, cause);
        let Some(rest) = key.strip_prefix("namespace.") else {
            return assign(DRIVE_KEYS, self, &key, text).map_err(fail);
        };
        let (id, field) = match rest.split_once('.') {
            Some((id, field)) => (Count::parse(id).map_err(fail)?, field),
            None => (self.namespaces.first().map_or(1, |first| first.id), rest),
        };
        if let Some(known) = self.namespaces.iter_mut().find(|known| known.id == id) {
            return known.set(field, text);
        }
        let mut added = Namespace::with_id(id);
        added.set(field, text)?;
        self.namespaces.push(added);
        Ok(())
    }

    /// Every setting, as a file that reads back as this profile.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        let mut current = "";
        for key in DRIVE_KEYS {
            let (section, name) = key.name.split_once('.').unwrap_or(("", key.name));
            if section != current {
                text += &format!("\n[{section}]\n");
                current = section;
            }
            text += &format!("{name} = {}\n", (key.show)(self));
        }
        for namespace in &self.namespaces {
            text += "\n[[namespace]]\n";
            for key in NAMESPACE_KEYS {
                text += &format!("{} = {}\n", key.name, (key.show)(namespace));
            }
        }
        text
    }
}
