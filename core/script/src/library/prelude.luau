-- Builds the globals of a script, and the guards that the compiler calls.
--
-- A global name in this file is Luau's own, which no script can reach. Nothing here may change
-- once it is built, or one script could leave a trace for the next.

local fixed, variadic, objects, null, FEW_ARGUMENTS, MAX_RESULTS = ...

-- Work on a shorter string or list is paid for by the interrupts around it.
local SHORT_BYTES, SHORT_ITEMS = 128, 16
-- The prices of moving one item of a list, and of parsing one byte.
local ITEM, SCAN = 8, 8
local MAX_INTEGER = 2 ^ 31 - 1

local G = {
  _VERSION = "Lua 5.1",
  assert = assert,
  getmetatable = getmetatable,
  ipairs = ipairs,
  rawequal = rawequal,
  select = select,
  setmetatable = setmetatable,
  type = type,
  bit = {},
  cjson = { null = null, _NAME = "cjson", _VERSION = "2.1.0" },
  cmsgpack = { _NAME = "cmsgpack", _VERSION = "lua-cmsgpack 0.4.0" },
  -- IEEE 754 leaves no choice about the results of these.
  math = {
    abs = math.abs, ceil = math.ceil, deg = math.deg, floor = math.floor, frexp = math.frexp,
    huge = math.huge, max = math.max, min = math.min, modf = math.modf, pi = math.pi,
    rad = math.rad, sqrt = math.sqrt,
  },
  redis = {
    LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
    REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
    REDIS_VERSION = "7.2.0", REDIS_VERSION_NUM = 0x070200,
  },
  string = { char = string.char },
  struct = {},
  table = { getn = table.getn },
}

-- The Rust functions ---------------------------------------------------------------------------

local private = {}

local function install(path, native)
  local library, name = string.match(path, "(.*)%.(.*)")
  local home = if library == "private" then private else G[library]
  home[name] = native
end

for path, native in fixed do
  install(path, native)
end
for path, natives in variadic do
  local few, many = natives[1], natives[2]
  install(path, function(...)
    local count = select("#", ...)
    if count <= FEW_ARGUMENTS then return few(count, ...) end
    if count > 2 * MAX_RESULTS then error("too many arguments") end
    return many(...)
  end)
end

local charge, charge_string, search = private.charge, private.charge_string, private.search
local to_plain, power, concat = private.to_plain, G.math.pow, G.table.concat

-- The guards -----------------------------------------------------------------------------------

local function to_key(value)
  local kind = type(value)
  return if kind == "table" or kind == "function" then private.to_key(value) else value
end

local function to_object(key)
  return if type(key) == "vector" then objects[key.x] else key
end

-- Luau writes up to 17 digits where Lua 5.1 writes 14. They agree on shorter integers.
local function to_text(value)
  if type(value) ~= "number" then return value end
  if value == math.floor(value) and math.abs(value) < 1e14 then return tostring(value) end
  return private.number_text(value)
end

local function concatenated(value)
  if type(value) ~= "string" then return (to_text(value)) end
  if #value > SHORT_BYTES then charge_string(#value) end
  return value
end

local function compared(value)
  if type(value) == "string" and #value > SHORT_BYTES then charge(#value) end
  return value
end

local function to_number(value)
  if type(value) == "string" and #value > SHORT_BYTES then charge(#value * SCAN) end
  return (tonumber(value))
end

local function raise(base, exponent)
  local x, y = to_number(base), to_number(exponent)
  -- What is left for the operator is a metamethod or an error.
  return if x and y then power(x, y) else base ^ exponent
end

-- The base functions ---------------------------------------------------------------------------

local function expect(value, kind, position, name)
  if type(value) ~= kind then
    local complaint = "bad argument #%d to '%s' (%s expected, got %s)"
    error(string.format(complaint, position, name, kind, type(value)))
  end
  return value
end

-- Luau casts to a C int, and what comes of a number that does not fit depends on the processor.
local function integer(value, default, position, name)
  if value == nil then value = default end
  if type(value) ~= "number" then
    value = expect(to_number(value) or value, "number", position, name)
  end
  if value ~= value then return 0 end
  return (math.modf(math.clamp(value, -MAX_INTEGER, MAX_INTEGER)))
end

local function text(value, position, name)
  return if type(value) == "string" then value else expect(to_text(value), "string", position, name)
end

local function charge_items(count)
  if count > SHORT_ITEMS then charge(count * ITEM) end
end

function G.error(problem, level)
  level = integer(level, 1, 2, "error")
  if level <= 0 then error(problem, 0) end
  error(to_text(problem), math.min(level, MAX_INTEGER - 1) + 1)
end

local function settle(succeeded, ...)
  if not succeeded then private.halt_if_unhandled((...)) end
  return succeeded, ...
end

-- Redis's pcall gives the text of an error reply, and its xpcall the table.
local function to_message(problem)
  problem = to_plain(problem)
  local message = type(problem) == "table" and rawget(problem, "err")
  return if type(message) == "string" then message else problem
end

function G.pcall(action, ...)
  return settle(xpcall(action, to_message, ...))
end

function G.xpcall(action, handler)
  return settle(xpcall(action, function(problem)
    -- Luau would hide an error in the handler, even a failed allocation.
    local _, result = settle(xpcall(handler, to_plain, (to_plain(problem))))
    return result
  end))
end

function G.loadstring()
  return nil, "scripts cannot load code"
end
G.load = G.loadstring

local function next_pair(list, previous)
  local key, value = next(list, (to_key(previous)))
  if key == nil then return nil end
  return to_object(key), value
end
G.next = next_pair

function G.pairs(list)
  return next_pair, expect(list, "table", 1, "pairs"), nil
end

function G.rawget(list, key)
  return rawget(list, (to_key(key)))
end

function G.rawset(list, key, value)
  return rawset(list, to_key(key), value)
end

function G.tonumber(value, base)
  if base == nil then return to_number(value) end
  value = text(value, 1, "tonumber")
  charge(#value * SCAN)
  return tonumber(value, integer(base, nil, 2, "tonumber"))
end

function G.tostring(value)
  local kind = type(value)
  if kind == "string" or kind == "number" then return (to_text(value)) end
  if kind == "nil" or kind == "boolean" then return tostring(value) end
  local description, method = private.describe(value)
  return description or (method(value))
end

function G.unpack(list, first, last)
  expect(list, "table", 1, "unpack")
  first = if first == nil then 1 else integer(first, nil, 2, "unpack")
  last = if last == nil then rawlen(list) else integer(last, nil, 3, "unpack")
  if last - first + 1 >= MAX_RESULTS then error("too many results to unpack") end
  charge_items(last - first)
  return unpack(list, first, last)
end

-- table ----------------------------------------------------------------------------------------

function G.table.insert(list, ...)
  local count = select("#", ...)
  if count == 1 then
    table.insert(list, (...))
  elseif count == 2 then
    local position, value = ...
    position = integer(position, nil, 2, "insert")
    if position >= 1 then charge_items(rawlen(expect(list, "table", 1, "insert")) - position) end
    table.insert(list, position, value)
  else
    error("wrong number of arguments to 'insert'")
  end
end

function G.table.remove(list, position)
  if position == nil then return table.remove(list) end
  position = integer(position, nil, 2, "remove")
  if position >= 1 then charge_items(rawlen(expect(list, "table", 1, "remove")) - position) end
  return table.remove(list, position)
end

local function ascending(left, right)
  return compared(left) < right
end

-- The comparator is always a Lua function, so that every comparison interrupts.
function G.table.sort(list, precedes)
  if precedes == nil then return table.sort(list, ascending) end
  expect(precedes, "function", 2, "sort")
  table.sort(list, function(left, right) return precedes(left, right) end)
end

function G.table.maxn(list)
  local highest = 0
  for key in next, expect(list, "table", 1, "maxn") do
    if type(key) == "number" and key > highest then highest = key end
  end
  return highest
end

function G.table.foreach(list, visit)
  for key, value in next, expect(list, "table", 1, "foreach") do
    local result = visit(to_object(key), value)
    if result ~= nil then return result end
  end
end

function G.table.foreachi(list, visit)
  for index = 1, rawlen(expect(list, "table", 1, "foreachi")) do
    local result = visit(index, rawget(list, index))
    if result ~= nil then return result end
  end
end

-- string ---------------------------------------------------------------------------------------

local function slice(subject, first, last)
  return concatenated((string.sub(subject, first, last)))
end

function G.string.len(subject)
  return #text(subject, 1, "len")
end

function G.string.sub(subject, first, last)
  return slice(text(subject, 1, "sub"), integer(first, nil, 2, "sub"), integer(last, -1, 3, "sub"))
end

function G.string.byte(subject, first, last)
  subject, first = text(subject, 1, "byte"), integer(first, 1, 2, "byte")
  if last == nil then return string.byte(subject, first) end
  local bytes = slice(subject, first, integer(last, nil, 3, "byte"))
  if #bytes >= MAX_RESULTS then error("string slice too long") end
  charge_items(#bytes)
  return string.byte(bytes, 1, -1)
end

function G.string.rep(subject, count)
  subject, count = text(subject, 1, "rep"), integer(count, nil, 2, "rep")
  if #subject * count > SHORT_BYTES then charge_string(#subject * count) end
  return string.rep(subject, count)
end

function G.string.reverse(subject)
  return string.reverse((concatenated(text(subject, 1, "reverse"))))
end

function G.string.gmatch(subject, pattern)
  subject, pattern = text(subject, 1, "gmatch"), text(pattern, 2, "gmatch")
  local from = 0
  local function advance(start, stop, ...)
    if not start then return end
    from = math.max(stop, start + 1)
    return ...
  end
  return function()
    return advance(search(subject, pattern, from, false))
  end
end
G.string.gfind = G.string.gmatch

function G.string.gsub(subject, pattern, replacement, limit)
  local kind = type(replacement)
  if kind ~= "function" and kind ~= "table" then
    return private.gsub(subject, pattern, replacement, limit)
  end
  subject, pattern = text(subject, 1, "gsub"), text(pattern, 2, "gsub")
  limit = integer(limit, MAX_INTEGER, 4, "gsub")
  if string.sub(pattern, 1, 1) == "^" then limit = math.min(limit, 1) end

  local pieces, count, copied, from = {}, 0, 0, 0
  local function replace(start, stop, ...)
    if not start then return false end
    local new = to_text(if kind == "table" then replacement[(...)] else replacement(...))
    if new then
      if type(new) ~= "string" then error("invalid replacement value (a " .. type(new) .. ")") end
      table.insert(pieces, (slice(subject, copied + 1, start)))
      table.insert(pieces, new)
      copied = stop
    end
    from = math.max(stop, start + 1)
    return true
  end
  while count < limit and replace(search(subject, pattern, from, true)) do
    count += 1
  end
  table.insert(pieces, (slice(subject, copied + 1, -1)))
  return concat(pieces), count
end

-- Sealing --------------------------------------------------------------------------------------

for _, value in G do
  if type(value) == "table" then table.freeze(value) end
end
G._G, G.server = G, G.redis

setmetatable(G, table.freeze({
  __index = function(_, name)
    local shown = if type(name) == "string" then string.sub(name, 1, SHORT_BYTES) else "?"
    error("Script attempted to access nonexistent global variable '" .. shown .. "'")
  end,
}))
table.freeze(G)

local string_metatable = getmetatable("")
string_metatable.__index = G.string
table.freeze(string_metatable)

-- A step restarts the collector, whose pace follows the clock. It is stopped again from here,
-- because returning to Rust first would let it take a step of its own.
local function collect_some()
  local is_finished = collectgarbage("step", 32)
  collectgarbage("stop")
  return is_finished
end

-- Luau raises its limit on calls to handle an overflow. If that is caught near the limit, only a
-- later error lowers it again.
local function restore_call_limit()
  pcall(error)
end

return G, collect_some, restore_call_limit,
  to_key, to_object, concatenated, compared, raise, charge
