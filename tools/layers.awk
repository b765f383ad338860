# Checks the includes of the C files given: they point down the layers, never up, and the cache
# engine has none that would give it system calls, threads or a clock.

BEGIN {
	count = split("xtypes xseg cached peers tools tests", layers)
	for (i = 1; i <= count; i++)
		height[layers[i]] = i
	pure = "^(ctype|endian|errno|inttypes|limits|math|stdalign|stdarg|stdatomic|stdbool|stddef" \
		"|stdint|stdlib|string|strings|urcu/.*|xtypes/.*|cached/.*|xseg/(request|blocks|lease))\\.h$"
	# The engine takes mutexes, types and constants from these. Their other calls are refused.
	mixed = "^(pthread|xseg/segment|xseg/server)\\.h$"
	impure = "(pthread_(create|join|detach|cond_[a-z]+)|xseg_(server_[a-z]+|create|open|close" \
		"|end|ended|served|sweep|hold|held))\\("
}

function layer(path)
{
	sub(/\/.*/, "", path)
	return path
}

function refuse(what, reason)
{
	printf "%s:%d: %s %s\n", FILENAME, FNR, what, reason
	failed = 1
}

/^[ \t]*#[ \t]*include/ {
	split($0, parts, /["<>]/)
	header = parts[2]
	if (header ~ /\.\.\//)
		refuse(header, "must be named from the top of the tree")
	else if (height[layer(header)] > height[layer(FILENAME)])
		refuse(header, "is in a higher layer")
	else if (layer(FILENAME) == "cached" && header !~ pure && header !~ mixed)
		refuse(header, "is not for the engine, which has no I/O, threads or clock of its own")
}

layer(FILENAME) == "cached" && match($0, impure) {
	refuse(substr($0, RSTART, RLENGTH) ")", "is a call for the peer around the engine to make")
}

END {
	exit failed
}
