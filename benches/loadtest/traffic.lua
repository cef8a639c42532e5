-- Arguments: seconds, the file of the body, the file of the keys, and a text that every whole reply has.
-- wrk hangs up on the calls in flight when its time ends, and those cannot be matched with the ledger.
-- So this script keeps the time: it stops sending, waits for the last reply, and then prints its counts.

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, nanoseconds; } timespec;
  int clock_gettime(int clock, timespec *time);
]])

local CLOCK_MONOTONIC, AN_HOUR_IN_MS = 1, 3600 * 1000
local time = ffi.new("timespec")
local requests, turn = {}, 0
local sent, answered, failed = 0, 0, 0
local seconds, expected, started

local function elapsed()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, time)
  local now = tonumber(time.seconds) + tonumber(time.nanoseconds) / 1e9
  started = started or now
  return now - started
end

function init(args)
  seconds, expected = tonumber(args[1]), args[4]
  local body = io.open(args[2]):read("*a")
  for key in io.lines(args[3]) do
    local headers = { authorization = "Bearer " .. key, ["content-type"] = "application/json" }
    table.insert(requests, wrk.format("POST", nil, headers, body))
  end
end

function delay()
  if elapsed() < seconds then
    sent = sent + 1
    return 0
  end
  if answered == sent then
    print(string.format("drained %d %d %f", answered, failed, elapsed()))
    io.stdout:flush()
    wrk.thread:stop()
  end
  return AN_HOUR_IN_MS
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, _, body)
  answered = answered + 1
  if status ~= 200 or not body:find(expected, 1, true) then
    failed = failed + 1
    if failed == 1 then
      io.stderr:write(status, " ", body:sub(-300), "\n")
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local broken = errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("ended %d %d %d", broken, latency:percentile(50), latency:percentile(99)))
end
