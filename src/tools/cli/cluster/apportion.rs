//! Dividing whole slots in proportion to weights.

/// Shares that add up to exactly `total`. Each is rounded down, and what is left goes to those that
/// lost the most by that, the earlier first. Some weight must be above 0.
pub fn apportion(total: usize, weights: &[f64]) -> Vec<usize> {
    let sum: f64 = weights.iter().sum();
    let exact: Vec<_> = weights
        .iter()
        .map(|weight| weight / sum * total as f64)
        .collect();
    let mut shares: Vec<_> = exact.iter().map(|&share| share as usize).collect();
    let mut by_loss: Vec<_> = (0..weights.len()).collect();
    by_loss.sort_by(|&first, &second| exact[second].fract().total_cmp(&exact[first].fract()));
    let left = total.saturating_sub(shares.iter().sum());
    for index in by_loss.into_iter().take(left) {
        shares[index] += 1;
    }
    shares
}

#[test]
fn the_shares_add_up_and_no_weight_gets_nothing() {
    assert_eq!(apportion(16384, &[1.0, 1.0, 1.0]), [5462, 5461, 5461]);
    assert_eq!(apportion(4, &[0.0, 5461.0, 5462.0, 5461.0]), [0, 1, 2, 1]);
}
