// SPDX-License-Identifier: GPL-2.0

//! What processes owe for their use of the page cache.
//!
//! A held read or write of the page cache keeps pages locked that others may want, and a process
//! that dirties pages does not wait for their writeback at all. So it is the process that waits, on
//! its return to user space, where it holds no lock:
//!
//! - It *prepays* its class's caps as it reads ahead or dirties pages. No cap holds those requests.
//! - While its writeback has a backlog, it is *paced* at the rate at which that drains.

use super::{
    class::Class,
    device::Device,
    group::{Group, BURST},
    io::{Op, Platform},
    math::{scale, PAGE, SECOND},
    tenant::Tenant,
    word::Word,
};

/// A process's hash chooses one of this many accounts. It takes that over from any other.
pub(super) const ACCOUNTS: usize = 128;

/// A process may use so much before it has waited, which is more than read-ahead and usual buffers
/// need. It bounds what one large system call, or a stream of signals, can take beyond a cap.
const MOST_CREDIT: u64 = 16 << 20;

/// A process that uses the page cache.
#[derive(Clone, Copy, Debug)]
pub struct Debtor {
    /// The process, in the class whose caps it pays.
    pub process: Tenant,
    /// Whose requests will write its pages back, if it dirties any.
    pub writeback: Option<Tenant>,
}

/// Until when a process has to wait.
#[derive(Default)]
pub(super) struct Account {
    process: Word,
    capped_until: Word,
    /// The bytes that it has been charged since it last owed its caps nothing.
    on_credit: Word,
    paced_until: Word,
    /// The slot of the group that it was last paced for.
    paced_for: Word,
}

/// The processes' accounts, and the groups that they pay.
pub struct Debts<'a, P: Platform>(pub(super) &'a Device<P>);

impl<P: Platform> Debts<'_, P> {
    /// Whether `class` has a cap.
    #[inline]
    pub fn is_capped(&self, class: Class) -> bool {
        let group = self.0.groups.get(class.index());
        group.is_some_and(|group| group.bytes.rate() | group.requests.rate() != 0)
    }

    /// Whether `debtor` has anything to pay for.
    #[inline]
    pub fn concern(&self, debtor: Debtor) -> bool {
        self.is_capped(debtor.process.class()) || self.paced_group(debtor).is_some()
    }

    /// Charges for pages that will be so many `bytes` and `requests` to the drive. Returns whether
    /// the caps are prepaid; if not, they have to hold the requests.
    pub fn charge(&self, now: u64, debtor: Debtor, bytes: u32, requests: u32) -> bool {
        let class = debtor.process.class();
        let (Some(account), Some(caps)) = (self.account(debtor), self.0.groups.get(class.index()))
        else {
            return false;
        };
        if account.process.get() != debtor.process.bits() {
            account.process.set(debtor.process.bits());
            account.capped_until.set(0);
            account.paced_until.set(0);
        }
        if account.capped_until.get() <= now || self.cap_debt(now, class) == 0 {
            account.on_credit.set(0);
        }
        let prepays = account.on_credit.add(bytes.into()) < MOST_CREDIT;
        if prepays {
            caps.bytes.prepay(now, bytes.into());
            caps.requests.prepay(now, requests.into());
        }
        account.capped_until.set(now + self.cap_debt(now, class));

        if let Some((slot, group)) = self.paced_group(debtor) {
            let cost = match self.0.plan.charges_requests() {
                true => u64::from(requests) * u64::from(PAGE),
                false => self.0.plan.charge(Op::Write, bytes),
            };
            account.paced_for.set(slot as u64);
            account.paced_until.advance(now.saturating_sub(BURST));
            account
                .paced_until
                .add(scale(cost, SECOND, group.pace.get()).min(3600 * SECOND));
        }
        prepays
    }

    /// How long `debtor` still has to wait. That can end early: when a cap is lifted, or the
    /// backlog is gone.
    pub fn wait(&self, now: u64, debtor: Debtor) -> u64 {
        let cap_debt = self.cap_debt(now, debtor.process.class());
        let is_own = |account: &&Account| account.process.get() == debtor.process.bits();
        match self.account(debtor).filter(is_own) {
            None => cap_debt,
            Some(account) => {
                // What others have prepaid since is not its own to wait for.
                let capped = account.capped_until.get().saturating_sub(now).min(cap_debt);
                let paced = self.paced_group(debtor).map(|_| account.paced_until.get());
                capped.max(paced.unwrap_or(0).saturating_sub(now))
            }
        }
    }

    /// How many processes the backlog of the group in `slot` slows. One that has just woken is a
    /// little behind, and one that writes little is a whole burst behind.
    pub(super) fn paced_for(&self, now: u64, slot: usize) -> u64 {
        let lately = now.saturating_sub(BURST / 2);
        let waits = |account: &&Account| {
            account.paced_for.get() == slot as u64 && account.paced_until.get() > lately
        };
        self.0.accounts.iter().filter(waits).count() as u64
    }

    /// Forgives what is owed for that backlog.
    pub(super) fn forgive(&self, slot: usize) {
        let is_paced = |account: &&Account| account.paced_for.get() == slot as u64;
        for account in self.0.accounts.iter().filter(is_paced) {
            account.paced_until.set(0);
        }
    }

    fn account(&self, debtor: Debtor) -> Option<&Account> {
        self.0.accounts.get(debtor.process.hash(ACCOUNTS))
    }

    fn cap_debt(&self, now: u64, class: Class) -> u64 {
        let debt = |group: &Group| group.bytes.debt(now).max(group.requests.debt(now));
        self.0.groups.get(class.index()).map_or(0, debt)
    }

    /// The group of the debtor's writeback and its slot, if that has a backlog.
    fn paced_group(&self, debtor: Debtor) -> Option<(usize, &Group)> {
        let slot = self.0.find(debtor.writeback?)?;
        Some((slot, self.0.groups.get(slot)?)).filter(|(_, group)| group.pace.get() != 0)
    }
}
