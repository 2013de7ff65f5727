/* The launcher gives the machine 128 MiB, and starts it in its window for code in flash. From
   there, unlike from RAM, relative addresses reach defmt's symbols near 0.
   Nothing lies below the stack, so an overflow traps. */
MEMORY
{
  CODE   : ORIGIN = 0x20000000, LENGTH = 2M
  STACK  : ORIGIN = 0x80000000, LENGTH = 256K
  STATIC : ORIGIN = 0x80040000, LENGTH = 1M
  /* 0x803ff000 holds the launcher's handover. */
  HEAP   : ORIGIN = 0x80400000, LENGTH = 120M
}

REGION_ALIAS("REGION_TEXT", CODE);
REGION_ALIAS("REGION_RODATA", CODE);
REGION_ALIAS("REGION_DATA", STATIC);
REGION_ALIAS("REGION_BSS", STATIC);
REGION_ALIAS("REGION_HEAP", STATIC);
REGION_ALIAS("REGION_STACK", STACK);

/* The second hart sleeps for good. */
_max_hart_id = 1;

_code_start = ORIGIN(CODE);
_stack_end = ORIGIN(STACK);
/* Not a section, which QEMU would fill with zeros at each boot. */
_heap_start = ORIGIN(HEAP);
_heap_end = ORIGIN(HEAP) + LENGTH(HEAP);
