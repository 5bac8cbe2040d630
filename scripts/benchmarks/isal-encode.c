// Times ISA-L's Reed-Solomon encoder for scripts/bench-encode, and prints GB/s of data.
// Usage: isal-encode N K SYMBOL_BYTES MILLISECONDS

#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { MAX_DISKS = 32, PAGE_BYTES = 4096, TABLE_BYTES = 32 };

static double now_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    int n = argc == 5 ? atoi(argv[1]) : 0, k = n ? atoi(argv[2]) : 0, len = n ? atoi(argv[3]) : 0;
    if (k < 1 || k >= n || n > MAX_DISKS || len < 1 || len % PAGE_BYTES != 0) {
        fprintf(stderr, "usage: isal-encode N K SYMBOL_BYTES MILLISECONDS\n");
        return 2;
    }
    static unsigned char matrix[MAX_DISKS * MAX_DISKS], tables[MAX_DISKS * MAX_DISKS * TABLE_BYTES];
    gf_gen_cauchy1_matrix(matrix, n, k);
    ec_init_tables(k, n - k, matrix + k * k, tables);

    unsigned char *stripe = aligned_alloc(PAGE_BYTES, (size_t)n * len), *symbols[MAX_DISKS];
    if (!stripe) {
        perror("isal-encode");
        return 1;
    }
    for (size_t at = 0; at < (size_t)n * len; at++) stripe[at] = rand();
    for (int i = 0; i < n; i++) symbols[i] = stripe + (size_t)i * len;

    // The first call chooses the kernel.
    ec_encode_data(len, k, n - k, tables, symbols, symbols + k);
    double limit = atoi(argv[4]) / 1e3, start = now_seconds(), elapsed, bytes = 0;
    do {
        ec_encode_data(len, k, n - k, tables, symbols, symbols + k);
        bytes += (double)k * len;
    } while ((elapsed = now_seconds() - start) < limit);
    printf("%f\n", bytes / elapsed / 1e9);
    return 0;
}
