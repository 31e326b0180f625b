//! BITFIELD: integers of any width, anywhere in a string.

use htring_resp::integer;

use super::arguments::{integer_arg, is, keyword};
use super::bitmaps::{check_growth, check_offset};
use super::{Args, Done, Fault, Out, SYNTAX};
use crate::events::Class;
use crate::meter::{Meter, VISIT};
use crate::store::{Store, View};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8]) -> Result<Field, Fault> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width),
            _ => {
                return Err(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is \
                            not supported but i64 is."
                        .into(),
                );
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => integer(index).and_then(|index| index.checked_mul(width)),
            offset => integer(offset),
        };
        Ok(Field {
            is_signed,
            width: width as usize,
            offset: check_offset(offset, width as usize)?,
        })
    }

    fn bytes(self) -> std::ops::Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// The bytes that hold it, from the top of a number, and how many bits come after it there.
    fn window(self, value: &[u8]) -> (u128, usize) {
        let mut window = [0; 16];
        window.iter_mut().zip(self.bytes()).for_each(|(to, at)| *to = *value.get(at).unwrap_or(&0));
        (u128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    /// The lowest and the highest number that it holds.
    fn limits(self) -> (i128, i128) {
        let lowest = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        (lowest, lowest + (1 << self.width) - 1)
    }

    fn wrap(self, number: i128) -> i128 {
        let (lowest, _) = self.limits();
        lowest + (number - lowest).rem_euclid(1 << self.width)
    }

    fn get(self, value: &[u8]) -> i128 {
        let (window, below) = self.window(value);
        self.wrap((window >> below) as i128)
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        let (lowest, highest) = self.limits();
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(lowest, highest)),
            Overflow::Fail => (lowest..=highest).contains(&number).then_some(number),
        }
    }

    /// Its [`bytes`](Self::bytes) when it holds `number`, and then zeros.
    fn with(self, value: &[u8], number: i128) -> [u8; 16] {
        let (window, below) = self.window(value);
        let mask = ((1u128 << self.width) - 1) << below;
        (window & !mask | ((number as u128) << below) & mask).to_be_bytes()
    }
}

async fn parse(
    mut words: &[&[u8]],
    meter: &Meter,
) -> Result<Vec<(Field, Action, Overflow)>, Fault> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while !words.is_empty() {
        meter.pace(VISIT).await;
        words = match words {
            [word, mode, rest @ ..] if is(word, "overflow") => {
                let modes = [
                    ("wrap", Overflow::Wrap),
                    ("sat", Overflow::Saturate),
                    ("fail", Overflow::Fail),
                ];
                overflow = keyword(mode, &modes).ok_or("ERR Invalid OVERFLOW type specified")?;
                rest
            }
            [word, kind, offset, rest @ ..] if is(word, "get") => {
                steps.push((Field::parse(kind, offset)?, Action::Get, overflow));
                rest
            }
            [word, kind, offset, number, rest @ ..] if is(word, "set") || is(word, "incrby") => {
                let action = if is(word, "set") { Action::Set } else { Action::Add };
                steps.push((Field::parse(kind, offset)?, action(integer_arg(number)?), overflow));
                rest
            }
            _ => return Err(SYNTAX.into()),
        };
    }
    Ok(steps)
}

pub(super) async fn bitfield_ro(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let steps = parse(&args[1..], view.meter()).await?;
    if steps.iter().any(|step| !matches!(step.1, Action::Get)) {
        return Err("ERR BITFIELD_RO only supports the GET subcommand".into());
    }
    let value = view.string(args[0])?.unwrap_or_default();
    out.array(steps.len());
    for (field, ..) in steps {
        out.integer(field.get(value));
        view.meter().pace(VISIT).await;
    }
    Ok(())
}

pub(super) async fn bitfield(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (key, steps) = (args[0], parse(&args[1..], &store.meter).await?);
    let (value, changes) = (store.view().string(key)?, store.request.changes);
    let writes = steps.iter().filter(|step| !matches!(step.1, Action::Get));
    let len = writes.map(|step| step.0.bytes().end).max().unwrap_or(0);
    out.make_room(24 * steps.len())?;
    if len > value.map_or(0, <[u8]>::len) {
        check_growth(store, key, value, len)?;
        store.write_at(key, len, b"");
    }
    out.array(steps.len());
    for (field, action, overflow) in steps {
        let value = store.view().string(key)?.unwrap_or_default();
        let old = field.get(value);
        let new = match action {
            Action::Get => Some(old),
            // Redis reads the number for an unsigned field as unsigned.
            Action::Set(number) if !field.is_signed => field.fit((number as u64).into(), overflow),
            Action::Set(number) => field.fit(number.into(), overflow),
            Action::Add(number) => field.fit(old + i128::from(number), overflow),
        };
        out.integer_or_null(
            new.map(|new| if matches!(action, Action::Set(_)) { old } else { new }),
        );
        if let Some(new) = new.filter(|&new| new != old) {
            let bytes = field.with(value, new);
            store.write_at(key, field.bytes().start, &bytes[..field.bytes().len()]);
        }
        store.meter.pace(VISIT).await;
    }
    if store.request.changes != changes {
        store.notify(Class::STRING, "setbit", key);
    }
    Ok(())
}
