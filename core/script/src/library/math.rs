//! The parts of `math` whose results would depend on the C library.

use std::cell::Cell;

use mlua::Result;

use super::{Args, Natives};
use crate::meter;

const MAX_DRAW: u64 = (1 << 31) - 1;

/// POSIX's `lrand48`, so that a script which sets a seed draws the numbers that it does in Redis.
#[derive(Default)]
pub(super) struct Generator(Cell<u64>);

impl Generator {
    /// Neighbouring seeds would draw similar numbers, so the seed is mixed first.
    pub(super) fn reset(&self, seed: u64) {
        let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0.set(mix(mix(seed)) >> 16);
    }

    fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// At least 0, and less than 1.
    fn draw(&self) -> f64 {
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48));
        ((self.0.get() >> 17) % MAX_DRAW) as f64 / MAX_DRAW as f64
    }
}

pub(super) fn register(natives: &Natives) -> Result<()> {
    let unary = |path, function: fn(f64) -> f64| {
        natives.fixed(path, move |args| args.number(1).map(function))
    };
    unary("math.acos", libm::acos)?;
    unary("math.asin", libm::asin)?;
    unary("math.atan", libm::atan)?;
    unary("math.cos", libm::cos)?;
    unary("math.cosh", libm::cosh)?;
    unary("math.exp", libm::exp)?;
    unary("math.log", libm::log)?;
    unary("math.log10", libm::log10)?;
    unary("math.sin", libm::sin)?;
    unary("math.sinh", libm::sinh)?;
    unary("math.tan", libm::tan)?;
    unary("math.tanh", libm::tanh)?;

    let binary = |path, function: fn(f64, f64) -> f64| {
        natives.fixed(path, move |args| {
            args.host.charge(meter::VALUE)?;
            Ok(function(args.number(1)?, args.number(2)?))
        })
    };
    binary("math.atan2", libm::atan2)?;
    binary("math.fmod", libm::fmod)?;
    binary("math.mod", libm::fmod)?;
    binary("math.pow", libm::pow)?;
    binary("math.ldexp", |mantissa, exponent| libm::ldexp(mantissa, exponent as i32))?;

    natives.variadic("math.random", random)?;
    natives.fixed("math.randomseed", |args| {
        args.integer(1).map(|seed| args.host.settings.random.seed(seed as u32))
    })
}

fn random(args: Args) -> Result<f64> {
    let fraction = args.host.settings.random.draw();
    let (low, high) = match args.values.len() {
        0 => return Ok(fraction),
        1 => (1.0, args.integer(1)? as f64),
        2 => (args.integer(1)? as f64, args.integer(2)? as f64),
        _ => return Err(mlua::Error::runtime("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.values.len(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
