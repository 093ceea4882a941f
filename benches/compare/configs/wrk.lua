-- Sends the requests of a file in turn. Each line is a path, then a Range value if there is one.

---@type string[]
local requests = {}
---@type integer
local position = 0

---@param arguments string[]
function init(arguments)
    for line in io.lines(arguments[1]) do
        local path, range = line:match("^(%S+) ?(%S*)$")
        requests[#requests + 1] = wrk.format("GET", path, { Range = range ~= "" and range or nil })
    end
end

---@return string
function request()
    position = position % #requests + 1
    return requests[position]
end

---@param summary { requests: integer, bytes: integer, duration: integer, errors: table<string, integer> }
---@param latency { percentile: fun(self, percent: number): integer }
function done(summary, latency)
    local errors = 0
    for _, count in pairs(summary.errors) do
        errors = errors + count
    end
    print(string.format(
        "responses: %.0f\nbytes: %.0f\nmicroseconds: %.0f\np99_microseconds: %.0f\nerrors: %.0f",
        summary.requests, summary.bytes, summary.duration, latency:percentile(99), errors))
end
