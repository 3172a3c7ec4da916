//! PFSELFTEST: checks the HyperLogLog code on the server's own CPU, which may select other vector
//! instructions than the machine that ran the tests.

use super::{EMPTY, Error, HyperLogLog, REGISTERS, Union, dense};

/// Runs the checks. The error says which one failed.
pub fn self_test() -> Result<(), &'static str> {
    if !registers_keep_their_values() {
        return Err("dense registers do not keep their values");
    }
    match estimates_are_close() {
        Ok(true) => Ok(()),
        _ => Err("estimates are off, or depend on the encoding"),
    }
}

/// Writes every value to every register, singly and all at once.
fn registers_keep_their_values() -> bool {
    (0..64).all(|round| {
        let values: [u8; REGISTERS] =
            std::array::from_fn(|index| ((index * 37 + index / 64 + round) % 64) as u8);
        let mut singly = [0; dense::BYTES];
        let mut at_once = [0; dense::BYTES];
        let mut read = [0; REGISTERS];
        for (index, &value) in values.iter().enumerate() {
            dense::raise(&mut singly, index, value);
        }
        dense::pack(&values, &mut at_once);
        dense::merge_into(&singly, &mut read);
        singly == at_once && read == values
    })
}

/// Feeds the same items to a HyperLogLog that starts sparse and to one that starts dense.
fn estimates_are_close() -> Result<bool, Error> {
    const SPARSE_MAX_BYTES: usize = 3000;
    /// About five standard errors.
    const TOLERANCE_PERCENT: u64 = 4;
    let mut sparse = HyperLogLog::new(EMPTY.to_vec())?;
    let mut dense = HyperLogLog::new(EMPTY.to_vec())?;
    dense.make_dense()?;
    let mut added = 0;
    for total in [1_u64, 10, 100, 1000, 10_000, 100_000] {
        for item in (added..total).map(u64::to_le_bytes) {
            sparse.add(&item, SPARSE_MAX_BYTES)?;
            dense.add(&item, SPARSE_MAX_BYTES)?;
        }
        added = total;
        let estimate = dense.count()?;
        let mut union = Union::new();
        union.include(&sparse)?;
        let is_close = estimate.abs_diff(total) * 100 <= total * TOLERANCE_PERCENT;
        if !is_close || sparse.count()? != estimate || union.count() != estimate {
            return Ok(false);
        }
    }
    Ok(true)
}
