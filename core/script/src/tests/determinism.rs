//! A script does the same whatever its interpreter ran before.

use std::thread;

use super::*;

/// Scripts that leave garbage, a grown stack, numbered objects and changed settings behind.
const LITTER: [&str; 4] = [
    "local t = {} for i = 1, 9000 do t[{}] = tostring({}) .. i end math.random()",
    "local function f() return 1 + f() end pcall(f) return unpack({}, 1, 7000)",
    "redis.setresp(3) cjson.encode_max_depth(1) math.randomseed(1) error('x')",
    "return #('x'):rep(3e5)",
];

/// Runs the script in a new interpreter and in a used one, each on its own thread.
#[track_caller]
fn agreed(source: &str) -> Outcome {
    let [clean, dirty] = [&[][..], &LITTER].map(|history| {
        let replica = || {
            history.iter().for_each(|litter| drop(run(litter)));
            run(source)
        };
        thread::scope(|scope| scope.spawn(replica).join().unwrap())
    });
    assert_eq!(clean.reply, dirty.reply);
    assert!(clean.commands == dirty.commands, "the commands differ");
    clean
}

/// Also runs it in a fresh interpreter.
#[track_caller]
fn agreed_in_both_tiers(source: &str) -> String {
    let reply = agreed(source).reply;
    assert!(!reply.starts_with('-'), "{reply}");
    assert_eq!(reply, run(&format!("{OUTGROW}{source}")).reply);
    reply
}

#[test]
fn objects_as_keys_come_in_one_order() {
    agreed_in_both_tiers(
        "local t, order = {}, {}
        for i = 1, 200 do t[{}], t[function() return i end], t['k' .. i] = i, -i, 0 end
        for _, value in pairs(t) do order[#order + 1] = value end
        return {order, {map = t}, {map = cmsgpack.unpack('\\131\\144\\1\\144\\2\\144\\3')}}",
    );
}

#[test]
fn settings_and_names_start_anew() {
    agreed_in_both_tiers(
        "return {tostring({}), tostring(type), math.random(1e9), cjson.encode({{}}), false}",
    );
    assert_values(&[(
        "{}, type, cjson.null",
        "table: 0x00000001|function: 0x00000002|userdata: 0x00000000",
    )]);
}

#[test]
fn the_seed_chooses_the_random_numbers() {
    let source = b"return math.random(1e9)";
    let draw = |seed| finish(Invocation { seed, ..invocation(&sha(source), source) }).reply;
    assert_ne!(draw(1), draw(2));
}

#[test]
fn a_nan_has_one_form() {
    assert_values(&[
        ("0/0, -(0/0), ('%f %f'):format(0/0, -(0/0))", "nan|nan|nan nan"),
        ("hex(cmsgpack.pack(0/0)), hex(struct.pack('>f', -(0/0)))", "cb7ff8000000000000|7fc00000"),
    ]);
}

#[test]
fn a_small_script_meets_no_collection() {
    let reply = agreed_in_both_tiers(
        "local weak = setmetatable({}, {__mode = 'v'})
        for i = 1, 20000 do weak[i] = {} end
        local count = 0
        for _ in pairs(weak) do count = count + 1 end
        return count",
    );
    assert_eq!(reply, ":20000\r\n");
}

#[test]
fn a_large_script_meets_its_collections_at_the_same_points() {
    let outcome = agreed(
        "local weak, keys = setmetatable({}, {__mode = 'v'}), {}
        for i = 1, 5000 do keys[{}] = {i} end
        for i = 1, 1e6 do
            if not weak[1] then weak[1] = {} redis.call('COLLECTED', i) end
            local garbage = {i, i, i}
        end",
    );
    assert!(outcome.commands.len() > 3);
}

#[test]
fn the_budget_ends_at_the_same_call() {
    let outcome = agreed(
        "redis.call('WORK', 2^31 - 2^24)
        local t = {}
        for i = 1, 500 do t[i] = i end
        for i = 1, 1e9 do redis.call('A', i, #{unpack(t)}, t[i % 9] and 2^i .. '' or 0) end",
    );
    assert!(outcome.reply.contains("budget") && outcome.commands.len() > 100, "{}", outcome.reply);
}

#[test]
fn memory_ends_at_the_same_call() {
    let outcome = agreed(
        "local kept = {}
        for i = 1, 1e9 do kept[i] = {('x'):rep(math.random(9000)) .. i} redis.call('A', i) end",
    );
    assert!(outcome.reply.contains("memory limit of 128 MiB"), "{}", outcome.reply);
}

#[test]
fn an_overflow_caught_near_the_limit_does_not_raise_it() {
    let probe = "local n = 0 local function f() n = n + 1 f() end pcall(f) return n";
    let depth = reply(probe);
    for levels in 19_990..20_000 {
        run(&format!(
            "local function g() g() end
            local function f(n) if n > 0 then f(n - 1) else pcall(g) end end
            f({levels})"
        ));
        assert_eq!(reply(probe), depth);
    }
}

#[test]
fn a_restart_repeats_no_command() {
    let outcome =
        agreed(&format!("local a = redis.call('A', 1) {OUTGROW} return a .. redis.call('B', 2)"));
    assert_eq!(outcome.commands, ["A 1", "B 2"]);
    assert_eq!(outcome.reply, "$2\r\n12\r\n");
}

#[test]
fn a_restart_keeps_what_was_charged() {
    let source = format!("redis.call('WORK', 2^30) {OUTGROW} redis.call('WORK', 2^30)");
    assert!(run(&source).reply.contains("budget"));
}

#[test]
fn a_full_journal_loses_no_reply() {
    let outcome = run("local n = 0 for i = 1, 20 do n = n + #redis.call('FILL', 1e6) end return n");
    assert_eq!((outcome.reply.as_str(), outcome.commands.len()), (":20000000\r\n", 20));
}

#[test]
fn an_allocation_too_large_for_a_warm_interpreter_succeeds() {
    let source = "return #select(2, xpcall(error, function() return ('x'):rep(7e7) end))";
    assert_eq!(reply(source), ":70000000");
}

#[test]
fn runs_can_be_interleaved() {
    let source = b"local s = '' for i = 1, 3 do s = s .. redis.call('A', i) end return s";
    let sha = sha(source);
    let mut runs = [(); 3].map(|()| (Run::new(invocation(&sha, source)), Outcome::default()));
    while runs.iter_mut().map(|(run, outcome)| advance(run, outcome)).filter(|done| !done).count()
        > 0
    {}
    assert!(runs.iter().all(|(_, outcome)| outcome.reply == "$3\r\n123\r\n"));
}

#[test]
fn a_run_can_be_dropped_at_any_step() {
    let source = format!(
        "for i = 1, 2 do
            pcall(table.sort, {{1, 2}}, function() redis.call('A') for i = 1, 5e4 do end end)
            {OUTGROW}
        end"
    );
    let sha = sha(source.as_bytes());
    for steps in 0..20 {
        let mut run = Run::new(invocation(&sha, source.as_bytes()));
        for _ in 0..steps {
            advance(&mut run, &mut Outcome::default());
        }
        drop(run);
        assert_eq!(reply("return 1"), ":1");
    }
}

#[test]
fn a_warm_interpreter_stays_small() {
    let padding = "x".repeat(100_000);
    for script in 0..150 {
        assert_eq!(reply(&format!("return #('{script:03}{padding}'):lower()")), ":100003");
        assert!(crate::memory_bytes() < 10 << 20);
    }
}
