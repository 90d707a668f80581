EXTRA_DIST += \
	bench/README \
	bench/demo \
	bench/domains \
	bench/latency \
	bench/lib.sh \
	bench/limits \
	bench/shares \
	bench/workloads/queued.fio \
	bench/workloads/threads.fio \
	bench/workloads/two-classes.rules
