// SPDX-License-Identifier: GPL-2.0

//! Who may have direct access: `qos/direct_access` and `qos/direct_users`.

use super::Revoked;
use crate::{attributes::parse_switch, controller::Controller};
use core::fmt::Write;
use kernel::prelude::*;

/// As many as fit the file.
const MOST_USERS: usize = 256;

#[derive(Default)]
pub(super) struct Policy {
    enabled: bool,
    users: KVec<u32>,
}

impl Policy {
    pub(super) fn allows(&self, user: u32) -> bool {
        self.enabled && self.users.contains(&user)
    }
}

/// Callers that change the policy take turns.
impl Controller {
    pub(crate) fn show_direct_access(&self, out: &mut dyn Write) -> Result {
        Ok(writeln!(
            out,
            "{}",
            u8::from(self.direct.lock().policy.enabled)
        )?)
    }

    pub(crate) fn show_direct_users(&self, out: &mut dyn Write) -> Result {
        let mut separator = "";
        for user in &self.direct.lock().policy.users {
            write!(out, "{separator}{user}")?;
            separator = " ";
        }
        Ok(writeln!(out)?)
    }

    pub(crate) fn set_direct_access(&self, text: &str) -> Result {
        let enabled = parse_switch(text)?;
        self.direct.lock().policy.enabled = enabled;
        self.stop_direct(Revoked::Policy, |_| !enabled);
        Ok(())
    }

    pub(crate) fn set_direct_users(&self, text: &str) -> Result {
        let mut users = KVec::new();
        let words = text.split(|c: char| c == ',' || c.is_ascii_whitespace());
        for word in words.filter(|word| !word.is_empty()) {
            users.push(word.parse().map_err(|_| EINVAL)?, GFP_KERNEL)?;
        }
        if users.len() > MOST_USERS {
            return Err(EINVAL);
        }
        let mut copy = KVec::new();
        copy.extend_from_slice(&users, GFP_KERNEL)?;
        self.direct.lock().policy.users = copy;
        self.stop_direct(Revoked::Policy, |grant| !users.contains(&grant.user));
        Ok(())
    }
}
