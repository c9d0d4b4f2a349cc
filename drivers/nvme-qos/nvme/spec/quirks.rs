// SPDX-License-Identifier: GPL-2.0

//! Drives that depart from the specification.

use super::controller::Identity;

/// A set of departures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quirks(u16);

/// The `quirks` module parameter is malformed; this is the part that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed<'a>(pub &'a str);

/// A drive whose quirks are looked up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subject<'a> {
    /// The PCI vendor.
    pub vendor: u16,
    /// The PCI device.
    pub device: u16,
    /// The PCI address, such as `0000:01:00.0`.
    pub address: &'a str,
    /// What the controller says of itself, once it runs.
    pub identity: Option<&'a Identity>,
}

macro_rules! quirks {
    ($($(#[$doc:meta])* $bit:literal $constant:ident $name:literal,)*) => {
        impl Quirks {
            $($(#[$doc])* pub const $constant: Self = Self(1 << $bit);)*

            const NAMES: &[(&str, Self)] = &[$(($name, Self::$constant)),*];
        }
    };
}

quirks! {
    /// I/O should not cross a stripe, whose size is in a vendor-specific field.
    0 STRIPE_SIZE "stripe_size",
    /// Identify knows only the controller and namespace structures.
    1 IDENTIFY_CNS "identify_cns",
    /// The ready bit must not be read for a while after the controller is disabled.
    2 DELAY_BEFORE_READY "delay_before_chk_rdy",
    /// Autonomous power state transitions are broken.
    3 NO_APST "no_apst",
    /// The deepest power state is broken.
    4 NO_DEEPEST_STATE "no_deepest_ps",
    /// A queue takes one command at a time.
    5 DEPTH_ONE "qdepth_one",
    /// Write Zeroes is broken.
    6 NO_WRITE_ZEROES "disable_write_zeroes",
    /// Only the first interrupt vector works.
    7 SINGLE_VECTOR "single_vector",
    /// Asking for a namespace's descriptors is not safe.
    8 NO_DESCRIPTORS "no_ns_desc_list",
    /// DMA addresses have 48 bits.
    9 DMA_48_BITS "dma_address_bits_48",
    /// The names of namespaces are not unique.
    10 BOGUS_NAMES "bogus_nid",
    /// MSI never fires, though MSI-X does.
    11 BROKEN_MSI "broken_msi",
    /// PRP lists must be aligned to 512 bytes.
    12 LIST_ALIGN_512 "dmapool_align_512",
    /// The vendor-specific arbitration is deficit round robin by bytes.
    13 DEFICIT_ARBITRATION "deficit_arbitration",
    /// Its queues are not those of the specification, so the driver leaves it alone.
    14 UNSUPPORTED "unsupported",
}

/// Each quirk, with its drives as `0xVENDOR_DEVICE`.
#[rustfmt::skip]
const KNOWN: &[(Quirks, &[u32])] = &[
    (Quirks::STRIPE_SIZE, &[0x8086_0953, 0x8086_0a53, 0x8086_0a54, 0x8086_0a55]),
    (Quirks::IDENTIFY_CNS, &[0x8086_5845]),
    (Quirks::DELAY_BEFORE_READY, &[
        0x144d_a821, 0x144d_a822, 0x1bb1_0100, 0x1c58_0003, 0x1c58_0023, 0x1c5f_0540,
    ]),
    (Quirks::NO_DEEPEST_STATE, &[
        0x025e_f1ac, 0x126f_1001, 0x126f_2262, 0x15b7_5009, 0x1cc1_8201, 0x1e49_0021,
        0x1e49_0041, 0x2646_2262, 0x2646_2263, 0x8086_f1a5,
        // These fail only in some machines, but nothing here tells machines apart.
        0x144d_a802, 0x144d_a804,
    ]),
    (Quirks::DEPTH_ONE, &[0x106b_2001]),
    (Quirks::NO_WRITE_ZEROES, &[
        0x144d_a809, 0x144d_a80b, 0x144d_a822, 0x15b7_2001, 0x1987_5019, 0x1987_5021,
        0x1c5c_1504, 0x1c5c_1d59, 0x1cc4_6302, 0x1cc4_6303, 0x1d97_2263, 0x2646_5016,
        0x2646_5018, 0x2646_501a, 0x2646_501b, 0x2646_501e, 0x2646_502f, 0x8086_5845,
        0x8086_f1a5,
    ]),
    (Quirks::SINGLE_VECTOR, &[0x106b_2001]),
    (Quirks::NO_DESCRIPTORS, &[0x126f_2263, 0x1b4b_1092, 0x1bb1_0100, 0x1c5f_0555]),
    (Quirks::DMA_48_BITS, &[
        0x1d0f_0061, 0x1d0f_0065, 0x1d0f_8061, 0x1d0f_cd00, 0x1d0f_cd01, 0x1d0f_cd02,
    ]),
    (Quirks::BOGUS_NAMES, &[
        0x10ec_5762, 0x10ec_5763, 0x10ec_5765, 0x126f_2262, 0x126f_2263, 0x1344_6001,
        0x144d_a802, 0x144d_a80b, 0x1987_5012, 0x1987_5016, 0x1b36_0010, 0x1c5c_174a,
        0x1cc1_33f8, 0x1cc1_5350, 0x1d97_1d97, 0x1d97_2269, 0x1dbe_5216, 0x1dbe_5236,
        0x1e4b_1001, 0x1e4b_1002, 0x1e4b_1202, 0x1e4b_1602, 0x1f40_1202, 0x1f40_5236,
        0x8086_0a54, 0x8086_5845, 0xc0a9_540a,
    ]),
    (Quirks::BROKEN_MSI, &[0x15b7_5008, 0x15b7_5009]),
    (Quirks::LIST_ALIGN_512, &[0x1217_8760, 0x1344_6004]),
    (Quirks::DEFICIT_ARBITRATION, &[0x1b36_7e5d]),
    (Quirks::UNSUPPORTED, &[0x106b_2005]),
];

/// Drives that share their PCI ids with sound ones, by the vendor and the model in Identify.
#[rustfmt::skip]
const KNOWN_MODELS: &[(Quirks, u16, &str)] = &[
    (Quirks::NO_APST, 0x1179, "THNSF5256GPUK TOSHIBA"),
    (Quirks::NO_APST, 0x1e0f, "KCD6XVUL6T40"),
    (Quirks::DELAY_BEFORE_READY, 0x144d, "Samsung Portable SSD X5"),
    (Quirks::NO_DEEPEST_STATE, 0x144d, "Samsung Portable SSD X5"),
];

impl Subject<'_> {
    fn known_bits(&self) -> u16 {
        let id = (u32::from(self.vendor) << 16) | u32::from(self.device);
        let by_id = KNOWN.iter().filter(|(_, drives)| drives.contains(&id));
        let model = self.identity.map(|it| (it.vendor, it.model.trimmed()));
        let by_model = KNOWN_MODELS
            .iter()
            .filter(|(_, vendor, name)| model == Some((*vendor, name.as_bytes())));
        by_id.fold(0, |bits, (quirk, _)| bits | quirk.0)
            | by_model.fold(0, |bits, (quirk, ..)| bits | quirk.0)
    }

    /// Whether `drives`, the start of `entry`, takes in this one.
    fn is_among<'t>(&self, drives: &'t str, entry: &'t str) -> Result<bool, Malformed<'t>> {
        if drives.contains('.') {
            let address = parse_address(drives).ok_or(Malformed(drives))?;
            return Ok(parse_address(self.address) == Some(address));
        }
        let (vendor, device) = drives.split_once(':').ok_or(Malformed(entry))?;
        Ok((parse_id(vendor)?, parse_id(device)?) == (self.vendor, self.device))
    }
}

impl Quirks {
    /// Whether `quirk` is in the set.
    pub fn has(self, quirk: Self) -> bool {
        self.0 & quirk.0 != 0
    }

    /// The name of each quirk in the set.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let present = Self::NAMES
            .iter()
            .filter(move |(_, quirk)| self.has(*quirk));
        present.map(|&(name, _)| name)
    }

    /// The quirks of a drive: those known, changed by `overrides`.
    ///
    /// `overrides` is `VENDOR:DEVICE:QUIRK,QUIRK` or `ADDRESS:QUIRK,QUIRK`, or several such joined
    /// by `-`. The ids are hexadecimal, and `^QUIRK` takes one away. All of it is checked,
    /// whichever drive is asked for.
    pub fn of_subject<'t>(
        subject: &Subject<'_>,
        overrides: &'t str,
    ) -> Result<Self, Malformed<'t>> {
        let mut bits = subject.known_bits();
        let entries = overrides.split('-').map(str::trim);
        for entry in entries.filter(|entry| !entry.is_empty()) {
            let (drives, names) = entry.rsplit_once(':').ok_or(Malformed(entry))?;
            let applies = subject.is_among(drives, entry)?;
            for name in names.split(',').map(str::trim) {
                let changed = match name.strip_prefix('^') {
                    Some(name) => bits & !Self::named(name)?.0,
                    None => bits | Self::named(name)?.0,
                };
                if applies {
                    bits = changed;
                }
            }
        }
        Ok(Self(bits))
    }

    fn named(name: &str) -> Result<Self, Malformed<'_>> {
        let mut names = Self::NAMES.iter();
        let found = names.find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|&(_, quirk)| quirk).ok_or(Malformed(name))
    }
}

fn parse_id(text: &str) -> Result<u16, Malformed<'_>> {
    let digits = text.trim();
    let digits = digits
        .strip_prefix("0x")
        .or(digits.strip_prefix("0X"))
        .unwrap_or(digits);
    u16::from_str_radix(digits, 16).map_err(|_| Malformed(text))
}

/// The domain, bus, device and function. `lspci` leaves out a domain of 0.
fn parse_address(text: &str) -> Option<[u32; 4]> {
    let number = |digits: &str| u32::from_str_radix(digits.trim(), 16).ok();
    let (rest, function) = text.rsplit_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    Some([
        number(domain)?,
        number(bus)?,
        number(device)?,
        number(function)?,
    ])
}
