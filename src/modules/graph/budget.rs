//! The time and the memory that a query may take. One thread serves everyone, so it must stop by itself.

use std::cell::Cell;
use std::time::Duration;

use super::error::{Error, Result, error, fail};
use super::value::{MAX_NESTING, Value};
use crate::command::deadline::Deadline;
use crate::os::memory;

/// How many bytes of a value can be compared or copied in about one step.
const BYTES_PER_STEP: usize = 32;

/// An amount, and the setting or argument that it comes from, for the error to name.
#[derive(Clone, Copy)]
pub struct Limit {
    pub amount: u64,
    pub source: &'static str,
}

impl Limit {
    /// An amount of 0 is no limit.
    pub fn new(amount: u64, source: &'static str) -> Option<Self> {
        (amount > 0).then_some(Self { amount, source })
    }
}

pub struct Budget {
    deadline: Deadline,
    millis: Option<Limit>,
    bytes: Option<Limit>,
    /// What the thread had allocated at the start. An embedded server's allocator does not say.
    allocated: Option<usize>,
    /// The sum of all the [`Held`], which is a lower bound that needs no allocator.
    held: Cell<usize>,
}

impl Budget {
    pub fn new(millis: Option<Limit>, bytes: Option<Limit>) -> Self {
        Self {
            deadline: Deadline::after(millis.map_or(0, |it| it.amount)),
            millis,
            bytes,
            allocated: memory::used_bytes(),
            held: Cell::new(0),
        }
    }

    pub fn unlimited() -> Self {
        Self::new(None, None)
    }

    /// The time still counts from the start.
    pub fn set_time_limit(&mut self, millis: Option<Limit>) {
        self.deadline.millis = millis.map_or(0, |it| it.amount);
        self.millis = millis;
    }

    pub fn elapsed(&self) -> Duration {
        self.deadline.started.elapsed()
    }

    /// The milliseconds after which the time is certain to be up, or 0 if it never is.
    pub fn millis_left(&self) -> u64 {
        let spent = self.elapsed().as_millis() as u64;
        self.millis
            .map_or(0, |it| it.amount.saturating_sub(spent) + 1)
    }

    /// Counts work, and now and then checks both limits.
    #[inline]
    pub fn spend(&self, steps: usize) -> Result {
        match self.deadline.count(steps) {
            true => self.check(),
            false => Ok(()),
        }
    }

    /// Counts the work of going over all of a value.
    #[inline]
    pub fn spend_on(&self, value: &Value) -> Result {
        self.spend(value.bytes() / BYTES_PER_STEP)
    }

    #[cold]
    pub fn check(&self) -> Result {
        if self.deadline.is_late()
            && let Some(Limit { amount, source }) = self.millis
        {
            fail!("Query timed out: it took more than the {amount} ms of {source}");
        }
        self.afford(0)
    }

    /// Checks that `bytes` more may be allocated.
    pub fn afford(&self, bytes: usize) -> Result {
        let growth = memory::used_bytes().zip(self.allocated);
        let growth = growth.map_or(0, |(now, then)| now.saturating_sub(then));
        self.check_bytes(growth.max(self.held.get()).saturating_add(bytes))
    }

    #[inline]
    fn check_bytes(&self, bytes: usize) -> Result {
        match self.bytes {
            Some(limit) if bytes as u64 > limit.amount => Err(out_of_memory(limit)),
            _ => Ok(()),
        }
    }

    /// Passes a value that has just been made, unless it is too deep or too big to go over.
    #[inline]
    pub fn admit(&self, value: Value) -> Result<Value> {
        if value.depth() > MAX_NESTING {
            fail!("Lists and maps may be nested at most {MAX_NESTING} deep");
        }
        self.check_bytes(value.bytes())?;
        self.spend_on(&value)?;
        Ok(value)
    }

    pub fn hold(&self) -> Held<'_> {
        Held {
            budget: self,
            bytes: 0,
        }
    }
}

#[cold]
fn out_of_memory(Limit { amount, source }: Limit) -> Error {
    error!(
        "Query's mem consumption exceeded capacity: it needs more than the {amount} bytes of {source}"
    )
}

/// The memory of something that grows with the rows, such as a sort's buffer, until this is dropped.
pub struct Held<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Held<'_> {
    #[inline]
    pub fn add(&mut self, bytes: usize) -> Result {
        self.set(self.bytes + bytes)
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) -> Result {
        let held = self.budget.held.get() - self.bytes + bytes;
        self.budget.held.set(held);
        self.bytes = bytes;
        self.budget.check_bytes(held)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.budget.held.update(|held| held - self.bytes);
    }
}
