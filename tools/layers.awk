# Checks the includes of the C files given: they point down the layers, never up, and the cache
# engine has none that would give it system calls, threads or a clock.

BEGIN {
	count = split("xtypes xseg cached peers tools tests", layers)
	for (i = 1; i <= count; i++)
		height[layers[i]] = i
	pure = "^(ctype|endian|errno|inttypes|limits|math|stdalign|stdarg|stdatomic|stdbool|stddef" \
		"|stdint|stdlib|string|strings|urcu/.*|xtypes/.*|cached/.*|xseg/request)\\.h$"
}

function layer(path)
{
	sub(/\/.*/, "", path)
	return path
}

function refuse(reason)
{
	printf "%s:%d: %s %s\n", FILENAME, FNR, header, reason
	failed = 1
}

/^[ \t]*#[ \t]*include/ {
	split($0, parts, /["<>]/)
	header = parts[2]
	if (header ~ /\.\.\//)
		refuse("must be named from the top of the tree")
	else if (height[layer(header)] > height[layer(FILENAME)])
		refuse("is in a higher layer")
	else if (layer(FILENAME) == "cached" && header !~ pure)
		refuse("is not for the engine, which has no I/O, threads or clock of its own")
}

END {
	exit failed
}
