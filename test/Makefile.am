TEST_CPPFLAGS = $(AM_CPPFLAGS) -UNDEBUG -I$(srcdir)/test $(CHECK_CFLAGS)
TEST_CFLAGS = -std=gnu11 -pthread -Wall -Wextra
SUITE_FILES = test/support/random.h test/support/suite.c test/support/suite.h

check_PROGRAMS = test/unit/run

test_unit_run_CPPFLAGS = $(TEST_CPPFLAGS)
test_unit_run_CFLAGS = $(TEST_CFLAGS)
test_unit_run_LDADD = src/libcommon.la $(CHECK_LIBS)
test_unit_run_SOURCES = $(SUITE_FILES) \
	test/support/invariants.c \
	test/support/invariants.h \
	test/support/sim_disk.c \
	test/support/sim_disk.h \
	test/support/simulator.c \
	test/support/simulator.h \
	test/unit/bpf.c \
	test/unit/caps.c \
	test/unit/targets.c \
	test/unit/yielding.c \
	test/unit/device_keys.c \
	test/unit/disks.c \
	test/unit/heap.c \
	test/unit/learning.c \
	test/unit/limits.c \
	test/unit/pacing.c \
	test/unit/permit.c \
	test/unit/quick_clock.c \
	test/unit/recovery.c \
	test/unit/rules.c \
	test/unit/shares.c

FILE_HELPERS = test/support/files.c test/support/files.h
check_PROGRAMS += test/host/run test/programs/calls

test_host_run_CPPFLAGS = $(TEST_CPPFLAGS)
test_host_run_CFLAGS = $(TEST_CFLAGS)
test_host_run_LDFLAGS = -no-install
test_host_run_LDADD = librwsched.la -laio $(CHECK_LIBS)
test_host_run_SOURCES = $(SUITE_FILES) $(FILE_HELPERS) \
	test/host/aio.c \
	test/host/blocking.c \
	test/host/endings.c \
	test/host/host.c \
	test/host/host.h \
	test/host/matching.c \
	test/host/page_cache.c \
	test/host/signals.c

test_programs_calls_CPPFLAGS = $(TEST_CPPFLAGS) -U_FORTIFY_SOURCE
test_programs_calls_CFLAGS = $(TEST_CFLAGS)
test_programs_calls_LDADD = -laio
test_programs_calls_SOURCES = $(FILE_HELPERS) \
	test/programs/calls.c \
	test/programs/calls.h \
	test/programs/calls_aio.c \
	test/programs/calls_blocking.c

check_PROGRAMS += test/programs/chaos
test_programs_chaos_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_chaos_CFLAGS = $(TEST_CFLAGS)
test_programs_chaos_LDFLAGS = -no-install
test_programs_chaos_LDADD = librwsched.la -laio
test_programs_chaos_SOURCES = $(FILE_HELPERS) test/programs/chaos.c

check_PROGRAMS += test/programs/bystander
test_programs_bystander_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_bystander_CFLAGS = $(TEST_CFLAGS)
test_programs_bystander_SOURCES = test/programs/bystander.c

check_PROGRAMS += test/programs/remote_files
test_programs_remote_files_CPPFLAGS = $(TEST_CPPFLAGS) $(FUSE_CFLAGS)
test_programs_remote_files_CFLAGS = $(TEST_CFLAGS)
test_programs_remote_files_LDADD = $(FUSE_LIBS)
test_programs_remote_files_SOURCES = test/programs/remote_files.c

check_PROGRAMS += test/programs/errand test/programs/random_calls
test_programs_errand_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_errand_CFLAGS = $(TEST_CFLAGS)
test_programs_errand_LDADD = -laio
test_programs_errand_SOURCES = $(FILE_HELPERS) test/programs/errand.c

test_programs_random_calls_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_random_calls_CFLAGS = $(TEST_CFLAGS)
test_programs_random_calls_LDADD = -laio
test_programs_random_calls_SOURCES = $(FILE_HELPERS) \
	test/programs/random_aio.c \
	test/programs/random_blocking.c \
	test/programs/random_calls.c \
	test/programs/random_calls.h \
	test/programs/random_kills.c

check_PROGRAMS += test/programs/corners test/programs/filtered
test_programs_corners_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_corners_CFLAGS = $(TEST_CFLAGS)
test_programs_corners_LDADD = -laio
test_programs_corners_SOURCES = $(FILE_HELPERS) test/programs/corners.c

test_programs_filtered_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_filtered_CFLAGS = $(TEST_CFLAGS)
test_programs_filtered_LDADD = -laio -lseccomp
test_programs_filtered_SOURCES = $(FILE_HELPERS) test/programs/filtered.c

check_PROGRAMS += test/programs/launcher test/programs/random_uring test/programs/ways
test_programs_launcher_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_launcher_CFLAGS = $(TEST_CFLAGS)
test_programs_launcher_SOURCES = test/programs/launcher.c

test_programs_random_uring_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_random_uring_CFLAGS = $(TEST_CFLAGS)
test_programs_random_uring_LDADD = -laio -luring
test_programs_random_uring_SOURCES = $(FILE_HELPERS) test/programs/random_uring.c

test_programs_ways_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_ways_CFLAGS = $(TEST_CFLAGS)
test_programs_ways_LDADD = -laio -luring
test_programs_ways_SOURCES = $(FILE_HELPERS) \
	test/programs/ways.c \
	test/programs/ways.h \
	test/programs/ways_libc.c \
	test/programs/ways_uring.c

check_PROGRAMS += test/programs/hazards
test_programs_hazards_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_hazards_CFLAGS = $(TEST_CFLAGS)
test_programs_hazards_LDFLAGS = -Wl,-z,now
test_programs_hazards_LDADD = -laio -luring
test_programs_hazards_SOURCES = $(FILE_HELPERS) test/programs/hazards.c

# Without -rpath, libtool would make no shared object of a library that is not installed.
PRELOAD_LDFLAGS = -module -avoid-version -rpath /nowhere
check_LTLIBRARIES = test/programs/neighbour.la test/programs/starve.la

test_programs_neighbour_la_CPPFLAGS = $(TEST_CPPFLAGS)
test_programs_neighbour_la_CFLAGS = $(TEST_CFLAGS)
test_programs_neighbour_la_LDFLAGS = $(PRELOAD_LDFLAGS)
test_programs_neighbour_la_LIBADD = -laio
test_programs_neighbour_la_SOURCES = $(FILE_HELPERS) test/programs/neighbour.c

test_programs_starve_la_CFLAGS = $(TEST_CFLAGS)
test_programs_starve_la_LDFLAGS = $(PRELOAD_LDFLAGS)
test_programs_starve_la_SOURCES = test/programs/starve.c

FUZZERS = test/fuzz/region test/fuzz/rules test/fuzz/yaml
EXTRA_PROGRAMS = $(FUZZERS)

test_fuzz_region_CPPFLAGS = $(TEST_CPPFLAGS)
test_fuzz_region_LDFLAGS = -fsanitize=fuzzer
test_fuzz_region_LDADD = src/libcommon.la
test_fuzz_region_SOURCES = test/fuzz/fuzz.h test/fuzz/region.c \
	src/cli/format_cgroup.c \
	src/cli/format_prometheus.c

test_fuzz_rules_CPPFLAGS = $(TEST_CPPFLAGS)
test_fuzz_rules_LDFLAGS = -fsanitize=fuzzer
test_fuzz_rules_LDADD = src/libcommon.la
test_fuzz_rules_SOURCES = test/fuzz/fuzz.h test/fuzz/rules.c

test_fuzz_yaml_CPPFLAGS = $(TEST_CPPFLAGS) $(YAML_CFLAGS)
test_fuzz_yaml_LDFLAGS = -fsanitize=fuzzer
test_fuzz_yaml_LDADD = src/libcommon.la $(YAML_LIBS)
test_fuzz_yaml_SOURCES = test/fuzz/fuzz.h test/fuzz/yaml.c src/cli/seastar.c

UNTIMED_TESTS = \
	test/scripts/calls.sh \
	test/scripts/differential.sh \
	test/scripts/linking.sh \
	test/scripts/structure.sh

# These ask only that a limit takes at least its time, so they can share the machine too. They come
# last, to keep their load on the disk from those above.
PATIENT_TESTS = \
	test/scripts/backups.sh \
	test/scripts/disks.sh \
	test/scripts/reach.sh \
	test/scripts/tools.sh

SHELL_TESTS = $(UNTIMED_TESTS) \
	test/scripts/attach.sh \
	test/scripts/command.sh \
	test/scripts/cure.sh \
	test/scripts/databases.sh \
	test/scripts/devices.sh \
	test/scripts/domains.sh \
	test/scripts/environment.sh \
	test/scripts/harm.sh \
	test/scripts/hazards.sh \
	test/scripts/host.sh \
	test/scripts/jobs.sh \
	test/scripts/nice.sh \
	test/scripts/metadata.sh \
	test/scripts/neighbours.sh \
	test/scripts/programs.sh \
	test/scripts/rules_files.sh \
	test/scripts/operating.sh \
	test/scripts/page_cache.sh \
	test/scripts/tracer.sh \
	test/scripts/surroundings.sh \
	test/scripts/targets.sh \
	test/scripts/top.sh \
	test/scripts/users.sh \
	test/scripts/write_cache.sh \
	$(PATIENT_TESTS)

# These build or install the project again, or try every call in turn. They need clang, git, and a
# source tree that is not configured.
UNTIMED_THOROUGH = test/scripts/fuzzers.sh test/scripts/packaging.sh test/scripts/sandboxes.sh \
	test/scripts/starvation.sh
TIMED_THOROUGH = test/scripts/examples.sh test/scripts/sanitizers.sh
EXTRA_DIST += $(SHELL_TESTS) $(UNTIMED_THOROUGH) $(TIMED_THOROUGH) test/host/host.rules \
	test/programs/first_thread.c test/programs/short_calls.c \
	test/scripts/lib.sh test/scripts/shipped.sh test/support/check_imports test/support/check_layers \
	test/support/take_turn

TESTS = test/unit/run $(SHELL_TESTS)
AM_TESTS_ENVIRONMENT = export BUILD_DIR='$(abs_builddir)' CC='$(CC)' SOURCE_DIR='$(abs_srcdir)';
LOG_DRIVER = env AM_TAP_AWK='$(AWK)' $(SHELL) $(srcdir)/build-aux/tap-driver.sh --comments
TEST_EXTENSIONS = .sh
SH_LOG_DRIVER = $(LOG_DRIVER)
SH_LOG_COMPILER = $(srcdir)/test/support/take_turn '$(UNTIMED_TESTS) $(PATIENT_TESTS) $(UNTIMED_THOROUGH)'

.PHONY: check-thorough fuzzers
check-thorough:
	$(MAKE) $(AM_MAKEFLAGS) -j 2 check TESTS='$(UNTIMED_THOROUGH)'
	$(MAKE) $(AM_MAKEFLAGS) check TESTS='$(TIMED_THOROUGH)'
fuzzers: $(FUZZERS)
