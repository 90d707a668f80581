/* Our reading of seccomp filters, against the kernel's. */
#include "os/bpf.h"

#include "support/random.h"
#include "support/suite.h"

#include <errno.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    RANDOM_STEPS = 24,
    ERRORS = 0x7ff,
};

static struct sock_filter random_step(uint64_t *random, size_t steps_left)
{
    static const uint16_t sums[] = {BPF_ADD, BPF_SUB, BPF_MUL, BPF_OR, BPF_AND, BPF_XOR, BPF_NEG};
    static const uint16_t tests[] = {BPF_JEQ, BPF_JGT, BPF_JGE, BPF_JSET};
    const uint32_t constant = (uint32_t)random_next(random) >> random_between(random, 0, 31);
    const uint16_t operand = random_between(random, 0, 1) ? BPF_X : BPF_K;
    const uint16_t sum = sums[random_between(random, 0, 6)];

    switch (random_between(random, 0, 7)) {
    case 0:
        return (struct sock_filter){
            BPF_LD | BPF_W | BPF_ABS, 0, 0,
            (uint32_t)(offsetof(struct seccomp_data, args) + 4 * random_between(random, 0, 11))};
    case 1:
        return (struct sock_filter){BPF_MISC | (operand == BPF_X ? BPF_TAX : BPF_TXA), 0, 0, 0};
    case 2:
        return (struct sock_filter){operand == BPF_X ? BPF_ST : BPF_LDX | BPF_MEM, 0, 0, 0};
    case 3:
        return (struct sock_filter){BPF_ALU | (operand == BPF_X ? BPF_LSH : BPF_RSH), 0, 0,
                                    constant % 32};
    case 4:
        return (struct sock_filter){BPF_JMP | tests[random_between(random, 0, 3)] | operand,
                                    (uint8_t)random_between(random, 0, steps_left / 4),
                                    (uint8_t)random_between(random, 0, steps_left / 4), constant};
    default:
        return (struct sock_filter){BPF_ALU | sum | (sum == BPF_NEG ? 0 : operand), 0, 0, constant};
    }
}

/* The program turns the arguments of getppid into an errno, and lets all else through. */
START_TEST(a_random_filter_gives_what_the_kernel_finds)
{
    struct sock_filter program[RANDOM_STEPS + 8] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getppid, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_ST, 0),
    };
    uint64_t random = (uint64_t)_i;
    unsigned short length = 4;

    for (size_t left = RANDOM_STEPS; left > 0; left--)
        program[length++] = random_step(&random, left - 1);
    program[length++] = (struct sock_filter)BPF_STMT(BPF_ALU | BPF_AND | BPF_K, ERRORS);
    program[length++] =
        (struct sock_filter)BPF_STMT(BPF_ALU | BPF_OR | BPF_K, SECCOMP_RET_ERRNO | (ERRORS + 1));
    program[length++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_A, 0);
    ck_assert_int_eq(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    ck_assert_int_eq(
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){length, program}), 0);
    for (size_t round = 0; round < 50; round++) {
        struct seccomp_data call = {.nr = SYS_getppid};
        const __u64 *const given = call.args;
        bool used_arguments = false;

        for (size_t i = 0; i < 6; i++)
            call.args[i] = random_next(&random) >> random_between(&random, 0, 63);
        syscall(SYS_getppid, given[0], given[1], given[2], given[3], given[4], given[5]);

        const uint32_t kernels = SECCOMP_RET_ERRNO | (uint32_t)errno;

        ck_assert_uint_eq(bpf_run(program, length, &call, &used_arguments), kernels);
    }
}
END_TEST

SUITE("bpf", TIMES(a_random_filter_gives_what_the_kernel_finds, 20))
