//! LCS: the longest common subsequence of two strings.

use super::arguments::{integer_arg, is};
use super::{Args, Done, Out, SYNTAX};
use crate::meter::ARGUMENT;
use crate::store::View;

/// The table has a cell of two bytes for each pair of places. So no length in it passes 8,192.
const MAX_CELLS: usize = 64 << 20;

pub(super) async fn lcs(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let string =
        |key| view.string(key).map_err(|_| "ERR The specified keys must contain string values");
    let (a, b) = (string(args[0])?.unwrap_or_default(), string(args[1])?.unwrap_or_default());
    let (mut only_length, mut places, mut with_lengths, mut shortest) = (false, false, false, 0);
    let mut words = args[2..].iter();
    while let Some(word) = words.next() {
        match () {
            () if is(word, "len") => only_length = true,
            () if is(word, "idx") => places = true,
            () if is(word, "withmatchlen") => with_lengths = true,
            () if is(word, "minmatchlen") => shortest = integer_arg(words.next().ok_or(SYNTAX)?)?,
            () => return Err(SYNTAX.into()),
        }
    }
    let width = b.len() + 1;
    if only_length && places {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    } else if (a.len() + 1) * width > MAX_CELLS {
        return Err(format!("ERR the product of the two lengths must be under {MAX_CELLS}").into());
    }

    // The cell at (i, j) is the answer for the first i bytes of `a` and the first j of `b`.
    let mut table = vec![0u16; (a.len() + 1) * width];
    for (i, x) in a.iter().enumerate() {
        let (above, row) = table[i * width..].split_at_mut(width);
        for (j, y) in b.iter().enumerate() {
            row[j + 1] = if x == y { above[j] + 1 } else { above[j + 1].max(row[j]) };
        }
        view.meter().pace(ARGUMENT + 4 * width).await;
    }
    // Stretches that both have, from the last: where each starts in `a` and in `b`, and its length.
    let (mut i, mut j, mut matches) = (a.len(), b.len(), Vec::<(usize, usize, usize)>::new());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let len = matches.pop_if(|last| (last.0, last.1) == (i, j)).map_or(0, |last| last.2);
            (i, j) = (i - 1, j - 1);
            matches.push((i, j, len + 1));
        } else if table[(i - 1) * width + j] > table[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
        view.meter().pace(8).await;
    }

    let length = table[table.len() - 1];
    if only_length {
        out.integer(length);
    } else if !places {
        out.bulk(
            matches
                .iter()
                .rev()
                .flat_map(|&(i, _, len)| &a[i..i + len])
                .copied()
                .collect::<Vec<_>>(),
        );
    } else {
        matches.retain(|&(.., len)| len as i64 >= shortest);
        out.map(2);
        out.bulk("matches");
        out.array(matches.len());
        for (i, j, len) in matches {
            out.array(2 + usize::from(with_lengths));
            for start in [i, j] {
                out.array(2);
                out.integer(start);
                out.integer(start + len - 1);
            }
            with_lengths.then(|| out.integer(len));
        }
        out.bulk("len");
        out.integer(length);
    }
    Ok(())
}
