TEST_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/test $(CHECK_CFLAGS)
TEST_CFLAGS = -std=gnu11 -pthread -Wall -Wextra
SUITE_FILES = test/support/random.h test/support/suite.c test/support/suite.h

check_PROGRAMS = test/unit/run

test_unit_run_CPPFLAGS = $(TEST_CPPFLAGS)
test_unit_run_CFLAGS = $(TEST_CFLAGS)
test_unit_run_LDADD = src/libcommon.la $(CHECK_LIBS)
test_unit_run_SOURCES = $(SUITE_FILES) \
	test/support/simulator.c \
	test/support/simulator.h \
	test/unit/device_keys.c \
	test/unit/heap.c \
	test/unit/learning.c \
	test/unit/limits.c \
	test/unit/pacing.c \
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

SHELL_TESTS = \
	test/scripts/calls.sh \
	test/scripts/command.sh \
	test/scripts/databases.sh \
	test/scripts/devices.sh \
	test/scripts/domains.sh \
	test/scripts/environment.sh \
	test/scripts/host.sh \
	test/scripts/programs.sh \
	test/scripts/tools.sh \
	test/scripts/top.sh
EXTRA_DIST += $(SHELL_TESTS) test/scripts/lib.sh test/host/host.rules

TESTS = test/unit/run $(SHELL_TESTS)
AM_TESTS_ENVIRONMENT = export BUILD_DIR='$(abs_builddir)' CC='$(CC)' SOURCE_DIR='$(abs_srcdir)';
LOG_DRIVER = env AM_TAP_AWK='$(AWK)' $(SHELL) $(srcdir)/build-aux/tap-driver.sh --comments
