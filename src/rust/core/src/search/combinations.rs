//! Groups of units, as sorted lists.

/// Sorted unit numbers.
pub type Group = Vec<usize>;

pub fn joined(group: &[usize], unit: usize) -> Group {
    let mut larger = group.to_vec();
    larger.insert(group.partition_point(|&member| member < unit), unit);
    larger
}

/// Every group of `size` among the sorted `units`.
pub fn combinations(units: &[usize], size: usize) -> Vec<Group> {
    let mut groups = vec![Group::new()];
    for taken in 0..size {
        let usable = &units[..=units.len() - (size - taken)];
        let extend = |group: &Group| {
            let first = group.last().map_or(0, |last| usable.partition_point(|unit| unit <= last));
            usable[first..].iter().map(|&unit| joined(group, unit)).collect::<Vec<_>>()
        };
        groups = groups.iter().flat_map(extend).collect();
    }
    groups
}
