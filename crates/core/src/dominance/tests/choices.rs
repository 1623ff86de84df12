//! Tests `PICK` against the definition of the greedy choice.

use super::*;

/// Each larger pick has one more row in each group, and no other row would have gained more.
#[test]
fn each_pick_covers_most_of_what_is_left() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(8);
    let mut longest = 0;
    for case in 0..40 {
        let (rows, mut order) = random_case(&mut rng, if case % 4 == 0 { 2500 } else { 200 });
        order.layers = 1;
        let directions = order.directions();
        let answer = stream(&rows, &order, 5000).finish().unwrap().unwrap().rows;
        let ids = answer.columns().last().unwrap().as_primitive::<Int64Type>();
        let front: Vec<&Row> = ids.values().iter().map(|&id| &rows[id as usize]).collect();
        longest = front.len().max(longest);
        let group = |row: &Row| -> Row {
            let keys = row.iter().zip(&directions);
            keys.filter(|k| *k.1 == Direction::Diff)
                .map(|k| *k.0)
                .collect()
        };

        let witnesses = order.values(&batch(&rows));
        let (mut left, mut before): (Vec<&Row>, Vec<u32>) = (rows.iter().collect(), Vec::new());
        for count in 1..5 {
            let choice = Picker::new(&order, &answer, count).unwrap();
            let picked = choice.pick(&witnesses, &Unlimited).unwrap();
            assert!(before.iter().all(|row| picked.contains(row)), "case {case}");
            let gain = |a: &Row| left.iter().filter(|b| covers(a, b, &directions)).count();
            for &new in picked.iter().filter(|row| !before.contains(row)) {
                let new = front[new as usize];
                let rivals: Vec<_> = front.iter().filter(|r| group(r) == group(new)).collect();
                let places = picked
                    .iter()
                    .filter(|&&r| group(front[r as usize]) == group(new));
                assert_eq!(places.count(), count.min(rivals.len()), "case {case}");
                let best = rivals.iter().map(|row| gain(row)).max();
                assert_eq!(Some(gain(new)), best, "case {case}, pick {count}");
            }

            left.retain(|b| {
                !picked
                    .iter()
                    .any(|&a| covers(front[a as usize], b, &directions))
            });
            assert_eq!(
                choice.uncovered(&picked, &witnesses).unwrap().len(),
                left.len()
            );
            assert_eq!(choice.leaves_out(), picked.len() < front.len());
            before = picked;
        }
    }
    assert!(longest > 512, "no case was large enough for the index");
}

#[test]
fn without_witnesses_the_picks_spread_and_repeats_come_last() {
    let rows: Vec<Row> = (0..16).map(|n| vec![n / 2, -(n / 2)]).collect();
    let direction = Direction::Min;
    let order = Order {
        criteria: [0, 1].map(|column| Criterion { column, direction }).into(),
        distinct: false,
        layers: 1,
    };
    let (answer, none) = (batch(&rows), order.values(&batch(&rows).slice(0, 0)));
    let pick = |count| {
        let choice = Picker::new(&order, &answer, count).unwrap();
        choice.pick(&none, &Unlimited).unwrap()
    };
    assert_eq!(pick(4), [0, 2, 6, 14]);
    assert_eq!(pick(9), [0, 1, 2, 4, 6, 8, 10, 12, 14]);
    assert_eq!(pick(99).len(), 16);
}

/// Returns the picks among `rows`, which are a front with the `witnesses` among them.
fn picks(rows: &[Row], directions: &[Direction], witnesses: &[Row], count: usize) -> Vec<Row> {
    let criterion = |(column, &direction)| Criterion { column, direction };
    let order = Order {
        criteria: directions.iter().enumerate().map(criterion).collect(),
        distinct: false,
        layers: 1,
    };
    let choice = Picker::new(&order, &batch(rows), count).unwrap();
    let picked = choice.pick(&order.values(&batch(witnesses)), &Unlimited);
    let picked = picked.unwrap().into_iter();
    picked.map(|row| rows[row as usize].clone()).collect()
}

#[test]
fn equal_gains_take_the_ends_and_then_the_middle() {
    use Direction::{Diff, Max, Min};
    let line: Vec<Row> = (0..21).map(|n| vec![n, 20 - n]).collect();
    for direction in [Min, Max] {
        // A sample that has only some of the front's rows must not favour those.
        for witnesses in [&line[..], &line[3..9]] {
            let firsts = |count| {
                let picked = picks(&line, &[direction; 2], witnesses, count);
                Vec::from_iter(picked.iter().map(|row| row[0]))
            };
            assert_eq!(firsts(2), [0, 20]);
            assert_eq!(firsts(3), [0, 10, 20]);
            assert_eq!(firsts(5), [0, 5, 10, 15, 20]);
        }

        let plane = (0..=6).flat_map(|x| (0..=6 - x).map(move |y| vec![x, y, 6 - x - y]));
        let plane: Vec<Row> = plane.collect();
        let corners = picks(&plane, &[direction; 3], &plane, 3);
        assert_eq!(corners, [[0, 0, 6], [0, 6, 0], [6, 0, 0]]);
    }

    let groups = [4, 10].map(|last| (0..=last).map(move |n| vec![n, last, -n]));
    let groups: Vec<Row> = groups.into_iter().flatten().collect();
    let picked = picks(&groups, &[Min, Diff, Min], &groups, 3);
    assert_eq!(
        Vec::from_iter(picked.iter().map(|row| row[0])),
        [0, 2, 4, 0, 5, 10]
    );
}
