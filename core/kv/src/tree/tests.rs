use super::*;

type Model = Vec<(u64, Vec<u8>)>;

fn assert_same(tree: &Tree, model: &Model) {
    let records = || model.iter().map(|(tag, body)| Record { tag: *tag, body });
    assert!(tree.iter().eq(records()) && tree.iter().rev().eq(records().rev()));
    let mut afresh = Tree::default();
    records().for_each(|record| afresh.push(record.tag, &[record.body]));
    assert_eq!((tree.digest(), tree.counted_bytes()), (afresh.digest(), afresh.counted_bytes()));
}

#[test]
fn behaves_as_a_sorted_list_and_leaves_its_clones_alone() {
    for (seed, tags, longest) in [(1, u64::MAX, 20), (2, 3, 20), (3, 500, 900), (4, 99, 9000)] {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut tree, mut model) = (Tree::default(), Model::new());
        let mut frozen = (tree.clone(), model.clone());
        let steps = if longest > 20 { 3000 } else { 24_000 };
        for step in 0..steps {
            let mut body = vec![0; rng.usize(..longest)];
            rng.fill(&mut body);
            let new = (rng.u64(..tags), body);
            let (rank, found) = tree.seek(new.0, |body| body < &new.1[..]);
            assert_eq!(rank, model.partition_point(|old| *old < new));
            assert_eq!(found.map(|it| it.body), model.get(rank).map(|it| &it.1[..]));
            if model.is_empty() || (step < steps / 2 && rng.u8(..5) > 0) {
                let (head, tail) = new.1.split_at(new.1.len() / 2);
                tree.insert(rank, new.0, &[head, tail]);
                model.insert(rank, new);
            } else {
                let rank = [0, model.len() - 1, rng.usize(..model.len())][rng.usize(..3)];
                tree.remove(rank);
                model.remove(rank);
            }
            if step % 500 == 0 {
                assert_same(&tree, &model);
                assert_same(&frozen.0, &frozen.1);
                frozen = (tree.clone(), model.clone());
            }
        }
        assert!(model.len() <= 1);
    }
}

#[test]
fn a_body_is_replaced_by_one_of_any_size() {
    let (mut rng, mut tree) = (fastrand::Rng::with_seed(1), Tree::default());
    let mut model: Model = (0..300).map(|tag| (tag, vec![1; 8])).collect();
    model.iter().for_each(|(tag, body)| tree.push(*tag, &[body]));
    let frozen = (tree.clone(), model.clone());
    for _ in 0..2000 {
        let (rank, body) = (rng.usize(..300), vec![rng.u8(..); [8, 8, 0, 5000][rng.usize(..4)]]);
        tree.replace(rank, &[&body]);
        model[rank].1 = body;
    }
    assert_same(&tree, &model);
    assert_same(&frozen.0, &frozen.1);
}
