#include "os/bpf.h"

#include <string.h>

static uint32_t calculate(unsigned operation, uint32_t a, uint32_t operand)
{
    switch (operation) {
    case BPF_ADD:
        return a + operand;
    case BPF_SUB:
        return a - operand;
    case BPF_MUL:
        return a * operand;
    case BPF_DIV:
        return a / operand;
    case BPF_OR:
        return a | operand;
    case BPF_AND:
        return a & operand;
    case BPF_XOR:
        return a ^ operand;
    case BPF_LSH:
        return a << operand % 32;
    case BPF_RSH:
        return a >> operand % 32;
    default:
        return -a;
    }
}

static size_t jump_distance(struct sock_filter instruction, uint32_t a, uint32_t operand)
{
    switch (BPF_OP(instruction.code)) {
    case BPF_JEQ:
        return a == operand ? instruction.jt : instruction.jf;
    case BPF_JGT:
        return a > operand ? instruction.jt : instruction.jf;
    case BPF_JGE:
        return a >= operand ? instruction.jt : instruction.jf;
    case BPF_JSET:
        return (a & operand) != 0 ? instruction.jt : instruction.jf;
    default:
        return instruction.k;
    }
}

uint32_t bpf_run(const struct sock_filter *program, size_t length, const struct seccomp_data *call,
                 bool *used_arguments)
{
    uint32_t memory[BPF_MEMWORDS] = {0};
    uint32_t a = 0;
    uint32_t x = 0;

    /* Jumps go only forwards, so this ends. */
    for (size_t at = 0; at < length; at++) {
        const struct sock_filter instruction = program[at];
        const unsigned class = BPF_CLASS(instruction.code);
        const unsigned mode = BPF_MODE(instruction.code);
        uint32_t *const own = class == BPF_LDX || class == BPF_STX ? &x : &a;
        const uint32_t operand = BPF_SRC(instruction.code) == BPF_X ? x : instruction.k;

        switch (class) {
        case BPF_LD:
        case BPF_LDX:
            *own = mode == BPF_MEM   ? memory[instruction.k % BPF_MEMWORDS]
                   : mode == BPF_LEN ? sizeof *call
                                     : instruction.k;
            if (mode == BPF_ABS && instruction.k <= sizeof *call - sizeof *own) {
                memcpy(own, (const char *)call + instruction.k, sizeof *own);
                *used_arguments |= instruction.k >= offsetof(struct seccomp_data, args);
            }
            break;
        case BPF_ST:
        case BPF_STX:
            memory[instruction.k % BPF_MEMWORDS] = *own;
            break;
        case BPF_ALU:
            if (BPF_OP(instruction.code) == BPF_DIV && operand == 0)
                return SECCOMP_RET_KILL_THREAD;
            a = calculate(BPF_OP(instruction.code), a, operand);
            break;
        case BPF_JMP:
            at += jump_distance(instruction, a, operand);
            break;
        case BPF_RET:
            return BPF_RVAL(instruction.code) == BPF_A ? a : instruction.k;
        default:
            a = x = BPF_MISCOP(instruction.code) == BPF_TAX ? a : x;
        }
    }
    return SECCOMP_RET_KILL_PROCESS;
}
