/* Seastar's io_properties.yaml. */
#include "cli/formats.h"
#include "fuzz/fuzz.h"
#include "os/log.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct rules *const rules = rules_new();
    struct rules_error error = {""};

    log_set_level(LOG_QUIET);
    if (seastar_read(rules, (const char *)data, size, "input", &error)) {
        assert(rules->device_count > 0);
        for (size_t i = 0; i < rules->device_count; i++) {
            assert(strpbrk(rules->devices[i].where, "\"\r\n") == NULL);
            assert(rules->devices[i].settings.value[DEVICE_READ_IOPS] != 0);
        }
    } else {
        check_refusal(&error);
    }
    rules_free(rules);
    return 0;
}
