//! The table of commands. To add one, write a row here and the function that it names.
//!
//! A row has the command's number in the log, its [`Op`], name, arity, [`Keys`] and [`Effect`], and
//! its function. Then comes whatever else its [`Spec`] should say. A function takes a `View` of the
//! store to read it, the `Store` to write it, or the `Access` to run other commands.

use super::bounds::*;
use super::context::{Access, Args, Borrowed, Done, Out};
use super::sorted_sets::{combine, members as scores, ranges};
use super::spec::{Effect, Group, Keys, Spec};
use super::streams::{claims, entries, groups, info, reads, retention};
use super::{
    bitfield, bitmaps, blocking, counters, expiry, hashes, hyperloglog, inspect, internal, keys,
    lcs, lists, pubsub, sample, scan, scripting, sets, sort, strings,
};

macro_rules! commands {
    ($($group:ident {$(
        $code:literal $op:ident $name:literal $arity:literal $keys:ident $effect:ident
        $module:ident::$function:ident $(.$method:ident($($bound:expr)?))*;
    )*})*) => {
        /// A command. Its number is stored in the log, and so never changes.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Op {
            $($(#[doc = concat!("`", $name, "`")] $op = $code,)*)*
        }

        impl Op {
            /// Every command.
            pub const ALL: &[Op] = &[$($(Op::$op,)*)*];

            pub(crate) fn from_code(code: u8) -> Option<Op> {
                match code {
                    $($($code => Some(Op::$op),)*)*
                    _ => None,
                }
            }

            /// The command's row in the table.
            #[inline]
            pub fn spec(self) -> &'static Spec {
                match self {
                    $($(Op::$op => &const {
                        Spec::new($name, $arity, Keys::$keys, Effect::$effect, Group::$group)
                            $(.$method($($bound)?))*
                    },)*)*
                }
            }
        }

        pub(super) async fn dispatch(
            access: &mut Access<'_>,
            args: Args<'_>,
            out: &mut Out<'_>,
        ) -> Done {
            match args.op {
                $($(Op::$op => $module::$function(Borrowed::lend(access)?, args, out).await,)*)*
            }
        }
    };
}

impl Op {
    /// The others wait for feature level 2.
    pub fn is_in_first_release(self) -> bool {
        matches!(self as u8, 1..=4 | 16..=32 | 64..=91)
    }
}

commands! {
    Admin {
        1 Literal "literal" 2 None Reads internal::literal .internal().replies(the_argument);
        2 Stats "stats" 1 None Reads internal::stats .internal();
        3 Stamp "stamp" -2 All Reads internal::stamp .internal();
        4 Transaction "transaction" -2 None Reads internal::nested .internal().slow();
        5 Select "select" 2 None Reads internal::select .internal();
        6 Available "available" 2 None Reads blocking::available .internal().slow();
        7 Feed "feed" 3 None Reads pubsub::feed .internal();
        8 Subscriptions "subscriptions" -3 None Frees pubsub::subscriptions .internal().slow();
        9 DropPort "drop-port" 2 None Frees pubsub::drop_port .internal().slow();
        10 Overview "overview" 1 None Reads pubsub::overview .internal();
        11 SetEvents "set-events" 2 None Frees pubsub::set_events .internal().every_shard();
        32 Time "time" 1 None Reads expiry::time;
    }
    Keyspace {
        22 Exists "exists" -2 All Reads keys::exists;
        23 Touch "touch" -2 All Reads keys::exists;
        24 Type "type" 2 First Reads keys::type_of;
        25 Ttl "ttl" 2 First Reads expiry::ttl;
        26 Pttl "pttl" 2 First Reads expiry::ttl;
        27 Expiretime "expiretime" 2 First Reads expiry::ttl;
        28 Pexpiretime "pexpiretime" 2 First Reads expiry::ttl;
        29 Scan "scan" -2 None Reads scan::scan .replies(any_length).every_shard().slow();
        30 Keys "keys" 2 None Reads scan::keys .replies(any_length).every_shard().slow();
        31 Dbsize "dbsize" 1 None Reads keys::dbsize .every_shard();
        33 Randomkey "randomkey" 1 None Reads sample::randomkey .every_shard().slow();
        34 Object "object" -2 Second Reads inspect::object .with(inspect::OBJECT);
        35 Memory "memory" -2 Second Reads inspect::memory .with(inspect::MEMORY);
        36 SortRo "sort_ro" -2 First Reads sort::sort_ro .slow();
        80 Del "del" -2 All Frees keys::del;
        81 Unlink "unlink" -2 All Frees keys::del;
        83 Rename "rename" 3 FirstTwo Grows keys::rename .adds(longer_name);
        84 Renamenx "renamenx" 3 FirstTwo Grows keys::rename .adds(longer_name);
        85 Expire "expire" -3 First Frees expiry::expire .replies(an_option);
        86 Pexpire "pexpire" -3 First Frees expiry::expire .replies(an_option);
        87 Expireat "expireat" -3 First Frees expiry::expire .replies(an_option);
        88 Pexpireat "pexpireat" -3 First Frees expiry::expire .replies(an_option);
        89 Persist "persist" 2 First Grows expiry::persist;
        90 Flushdb "flushdb" -1 None Frees keys::flush .every_shard();
        91 Flushall "flushall" -1 None Frees keys::flush .every_shard();
        92 Copy "copy" -3 FirstTwo Grows keys::copy;
        93 Move "move" 3 First Grows keys::move_key;
        94 Swapdb "swapdb" 3 None Grows keys::swapdb .every_shard();
        95 Sort "sort" -2 FirstAndStore Grows sort::sort .slow();
    }
    String {
        16 Get "get" 2 First Reads strings::get .replies(a_value);
        17 Mget "mget" -2 All Reads strings::mget .replies(a_value_each).slow();
        18 Strlen "strlen" 2 First Reads strings::strlen;
        19 Getrange "getrange" 4 First Reads strings::getrange .replies(a_value);
        20 Substr "substr" 4 First Reads strings::getrange .replies(a_value);
        21 Digest "digest" 2 First Reads strings::digest;
        37 Lcs "lcs" -3 FirstTwo Reads lcs::lcs .slow();
        64 Set "set" -3 First Grows strings::set .adds(key_with::<1>).replies(a_value_if_asked);
        65 Setnx "setnx" 3 First Grows strings::msetnx .adds(key_with::<1>);
        66 Setex "setex" 4 First Grows strings::setex .adds(key_with::<2>);
        67 Psetex "psetex" 4 First Grows strings::setex .adds(key_with::<2>);
        68 Getset "getset" 3 First Grows strings::getset .adds(key_with::<1>).replies(a_value);
        69 Getdel "getdel" 2 First Frees strings::getdel .replies(a_value);
        70 Getex "getex" -2 First Grows strings::getex .replies(a_value);
        71 Mset "mset" -3 Pairs Grows strings::mset .adds(key_pairs);
        72 Msetnx "msetnx" -3 Pairs Grows strings::msetnx .adds(key_pairs);
        73 Append "append" 3 First Grows strings::append .adds(key_with::<1>).lengthens(by_suffix);
        74 Setrange "setrange" 4 First Grows strings::setrange
            .adds(key_to_offset).lengthens(to_offset);
        75 Incr "incr" 2 First Grows counters::incr .adds(integer_key);
        76 Decr "decr" 2 First Grows counters::decr .adds(integer_key);
        77 Incrby "incrby" 3 First Grows counters::incrby .adds(integer_key);
        78 Decrby "decrby" 3 First Grows counters::decrby .adds(integer_key);
        79 Incrbyfloat "incrbyfloat" 3 First Grows counters::incrbyfloat
            .adds(float_key).replies(a_float).lengthens(to_float);
        82 Delex "delex" -2 First Frees keys::delex;
    }
    Bitmap {
        38 Getbit "getbit" 3 First Reads bitmaps::getbit;
        39 Bitcount "bitcount" -2 First Reads bitmaps::bitcount .slow();
        40 Bitpos "bitpos" -3 First Reads bitmaps::bitpos .slow();
        41 BitfieldRo "bitfield_ro" -2 First Reads bitfield::bitfield_ro;
        96 Setbit "setbit" 4 First Grows bitmaps::setbit;
        97 Bitop "bitop" -4 Later Grows bitmaps::bitop .slow();
        98 Bitfield "bitfield" -2 First Grows bitfield::bitfield;
    }
    HyperLogLog {
        42 Pfcount "pfcount" -2 All Reads hyperloglog::pfcount;
        99 Pfadd "pfadd" -2 First Grows hyperloglog::pfadd;
        100 Pfmerge "pfmerge" -2 All Grows hyperloglog::pfmerge;
    }
    Hash {
        101 Hget "hget" 3 First Reads hashes::hget;
        102 Hmget "hmget" -3 First Reads hashes::hmget .slow();
        103 Hgetall "hgetall" 2 First Reads hashes::hgetall .slow();
        104 Hkeys "hkeys" 2 First Reads hashes::hgetall .slow();
        105 Hvals "hvals" 2 First Reads hashes::hgetall .slow();
        106 Hlen "hlen" 2 First Reads hashes::hlen;
        107 Hexists "hexists" 3 First Reads hashes::hexists;
        108 Hstrlen "hstrlen" 3 First Reads hashes::hstrlen;
        109 Hrandfield "hrandfield" -2 First Reads sample::hrandfield .slow();
        110 Hscan "hscan" -3 First Reads scan::hscan .slow();
        111 Hset "hset" -4 First Grows hashes::hset .adds(members);
        112 Hmset "hmset" -4 First Grows hashes::hset .adds(members);
        113 Hsetnx "hsetnx" 4 First Grows hashes::hsetnx .adds(members);
        114 Hincrby "hincrby" 4 First Grows hashes::hincrby .adds(members);
        115 Hincrbyfloat "hincrbyfloat" 4 First Grows hashes::hincrbyfloat .adds(float_member);
        116 Hdel "hdel" -3 First Frees hashes::hdel;
    }
    List {
        117 Llen "llen" 2 First Reads lists::llen;
        118 Lindex "lindex" 3 First Reads lists::lindex;
        119 Lrange "lrange" 4 First Reads lists::lrange .slow();
        120 Lpos "lpos" -3 First Reads lists::lpos .slow();
        121 Lpush "lpush" -3 First Grows lists::push .adds(members);
        122 Rpush "rpush" -3 First Grows lists::push .adds(members);
        123 Lpushx "lpushx" -3 First Grows lists::push .adds(members);
        124 Rpushx "rpushx" -3 First Grows lists::push .adds(members);
        125 Linsert "linsert" 5 First Grows lists::linsert .adds(members).slow();
        126 Lset "lset" 4 First Grows lists::lset .adds(members);
        127 Lrem "lrem" 4 First Frees lists::lrem .slow();
        128 Ltrim "ltrim" 4 First Frees lists::ltrim .slow();
        129 Lpop "lpop" -2 First Frees lists::pop .slow();
        130 Rpop "rpop" -2 First Frees lists::pop .slow();
        131 Lmpop "lmpop" -4 Counted Frees lists::lmpop .slow();
        132 Lmove "lmove" 5 FirstTwo Grows lists::lmove .adds(second_key);
        133 Rpoplpush "rpoplpush" 3 FirstTwo Grows lists::lmove .adds(second_key);
        134 Blpop "blpop" -3 Earlier Frees lists::blpop .blocking();
        135 Brpop "brpop" -3 Earlier Frees lists::blpop .blocking();
        136 Blmpop "blmpop" -5 CountedLater Frees lists::lmpop .blocking().slow();
        137 Blmove "blmove" 6 FirstTwo Grows lists::lmove .adds(second_key).blocking();
        138 Brpoplpush "brpoplpush" 4 FirstTwo Grows lists::lmove .adds(second_key).blocking();
    }
    Set {
        139 Scard "scard" 2 First Reads sets::scard;
        140 Sismember "sismember" 3 First Reads sets::sismember;
        141 Smismember "smismember" -3 First Reads sets::sismember;
        142 Smembers "smembers" 2 First Reads sets::smembers .slow();
        143 Srandmember "srandmember" -2 First Reads sample::srandmember .slow();
        144 Sscan "sscan" -3 First Reads scan::sscan .slow();
        145 Sinter "sinter" -2 All Reads sets::combine .slow();
        146 Sunion "sunion" -2 All Reads sets::combine .slow();
        147 Sdiff "sdiff" -2 All Reads sets::combine .slow();
        148 Sintercard "sintercard" -3 Counted Reads sets::sintercard .slow();
        149 Sadd "sadd" -3 First Grows sets::sadd .adds(members);
        150 Srem "srem" -3 First Frees sets::srem;
        151 Spop "spop" -2 First Frees sets::spop .slow();
        152 Smove "smove" 4 FirstTwo Grows sets::smove .adds(second_key);
        153 Sinterstore "sinterstore" -3 All Grows sets::store .slow();
        154 Sunionstore "sunionstore" -3 All Grows sets::store .slow();
        155 Sdiffstore "sdiffstore" -3 All Grows sets::store .slow();
    }
    SortedSet {
        156 Zcard "zcard" 2 First Reads scores::zcard;
        157 Zscore "zscore" 3 First Reads scores::zscore;
        158 Zmscore "zmscore" -3 First Reads scores::zscore;
        159 Zrank "zrank" -3 First Reads scores::zrank;
        160 Zrevrank "zrevrank" -3 First Reads scores::zrank;
        161 Zcount "zcount" 4 First Reads ranges::zcount;
        162 Zlexcount "zlexcount" 4 First Reads ranges::zcount;
        163 Zrange "zrange" -4 First Reads ranges::zrange .slow();
        164 Zrevrange "zrevrange" -4 First Reads ranges::zrange .slow();
        165 Zrangebyscore "zrangebyscore" -4 First Reads ranges::zrange .slow();
        166 Zrevrangebyscore "zrevrangebyscore" -4 First Reads ranges::zrange .slow();
        167 Zrangebylex "zrangebylex" -4 First Reads ranges::zrange .slow();
        168 Zrevrangebylex "zrevrangebylex" -4 First Reads ranges::zrange .slow();
        169 Zrandmember "zrandmember" -2 First Reads sample::zrandmember .slow();
        170 Zscan "zscan" -3 First Reads scan::zscan .slow();
        171 Zinter "zinter" -3 Counted Reads combine::combine .slow();
        172 Zunion "zunion" -3 Counted Reads combine::combine .slow();
        173 Zdiff "zdiff" -3 Counted Reads combine::combine .slow();
        174 Zintercard "zintercard" -3 Counted Reads combine::combine .slow();
        175 Zadd "zadd" -4 First Grows scores::zadd .adds(scored_members);
        176 Zincrby "zincrby" 4 First Grows scores::zadd .adds(scored_members);
        177 Zrem "zrem" -3 First Frees scores::zrem;
        178 Zremrangebyrank "zremrangebyrank" 4 First Frees ranges::zremrange .slow();
        179 Zremrangebyscore "zremrangebyscore" 4 First Frees ranges::zremrange .slow();
        180 Zremrangebylex "zremrangebylex" 4 First Frees ranges::zremrange .slow();
        181 Zpopmin "zpopmin" -2 First Frees scores::zpop .slow();
        182 Zpopmax "zpopmax" -2 First Frees scores::zpop .slow();
        183 Zmpop "zmpop" -4 Counted Frees scores::zmpop .slow();
        184 Bzpopmin "bzpopmin" -3 Earlier Frees scores::bzpop .blocking();
        185 Bzpopmax "bzpopmax" -3 Earlier Frees scores::bzpop .blocking();
        186 Bzmpop "bzmpop" -5 CountedLater Frees scores::zmpop .blocking().slow();
        187 Zrangestore "zrangestore" -5 FirstTwo Grows ranges::zrangestore .slow();
        188 Zinterstore "zinterstore" -4 FirstAndCounted Grows combine::store .slow();
        189 Zunionstore "zunionstore" -4 FirstAndCounted Grows combine::store .slow();
        190 Zdiffstore "zdiffstore" -4 FirstAndCounted Grows combine::store .slow();
    }
    Stream {
        191 Xlen "xlen" 2 First Reads entries::xlen;
        192 Xrange "xrange" -4 First Reads reads::xrange .slow();
        193 Xrevrange "xrevrange" -4 First Reads reads::xrange .slow();
        194 Xread "xread" -4 Streams Reads reads::xread .blocking().slow();
        195 Xpending "xpending" -3 First Reads info::xpending .slow();
        196 Xinfo "xinfo" -2 Second Reads info::xinfo .with(info::XINFO).slow();
        197 Xadd "xadd" -5 First Grows entries::xadd .adds(members).slow();
        198 Xtrim "xtrim" -4 First Frees entries::xtrim .slow();
        199 Xdel "xdel" -3 First Frees entries::xdel .slow();
        200 Xsetid "xsetid" -3 First Grows entries::xsetid;
        201 Xgroup "xgroup" -2 Second Grows groups::xgroup
            .with(groups::XGROUP).adds(group_or_consumer).slow();
        202 Xreadgroup "xreadgroup" -7 Streams Frees reads::xreadgroup .blocking().slow();
        203 Xack "xack" -4 First Frees groups::xack;
        204 Xclaim "xclaim" -6 First Frees claims::xclaim .slow();
        205 Xautoclaim "xautoclaim" -6 First Frees claims::xautoclaim .slow();
        213 StreamRetention "stream.retention" -2 First Frees retention::retention .adds(new_stream);
        43 SetStreamDefault "set-retention" 2 None Frees retention::set_default
            .internal().slow();
        44 StreamDefault "stream-default" 1 None Reads retention::default .internal();
    }
    PubSub {
        206 Publish "publish" 3 None Grows pubsub::publish .slow();
        207 Spublish "spublish" 3 First Grows pubsub::publish;
        208 Pubsub "pubsub" -2 None Reads pubsub::pubsub .with(pubsub::PUBSUB).slow();
    }
    Scripting {
        12 ScriptLoad "script-load" 2 None Grows scripting::load .internal().every_shard().slow();
        13 ScriptExists "script-exists" -2 None Reads scripting::exists .internal().every_shard();
        14 ScriptFlush "script-flush" 1 None Frees scripting::flush .internal().every_shard();
        15 EvalLoaded "eval-loaded" -3 CountedLater Grows scripting::eval .internal().slow();
        209 Eval "eval" -3 CountedLater Grows scripting::eval .slow();
        210 Evalsha "evalsha" -3 CountedLater Grows scripting::eval .slow();
        211 EvalRo "eval_ro" -3 CountedLater Reads scripting::eval .slow();
        212 EvalshaRo "evalsha_ro" -3 CountedLater Reads scripting::eval .slow();
    }
}
