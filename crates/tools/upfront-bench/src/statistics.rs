//! Summaries of samples.

/// The middle value.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// The mean of the middle half. Unlike a median, it can fall between the steps of a coarse clock.
pub(crate) fn midmean(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let middle = &values[values.len() / 4..values.len() - values.len() / 4];
    middle.iter().sum::<f64>() / middle.len() as f64
}

/// A number below `bound` that depends on `n` alone, so that every run measures the same order.
pub(crate) fn scatter(n: usize, bound: usize) -> usize {
    (n4_load::scramble(n as u64) % bound as u64) as usize
}

/// Puts `items` in an order that looks random and is the same in every run.
pub(crate) fn shuffle<T>(items: &mut [T]) {
    for n in 1..items.len() {
        items.swap(n, scatter(n, n + 1));
    }
}
