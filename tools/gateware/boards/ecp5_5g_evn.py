"""Lattice's ECP5-5G-EVN. Its 12 MHz come from its programmer's FT2232H."""

from amaranth_boards.ecp5_5g_evn import ECP55GEVNPlatform

from tools.gateware.boards import Board, Pll

BOARD = Board(
    platform=ECP55GEVNPlatform,
    oscillator=12_000_000,
    main_pll=Pll(1, 48, 45),
    bus_pll=Pll(1, 53, 12),
    fifo_bytes=256 * 1024,
    max_fifo_bytes=384 * 1024,
    loader_name="ecp5_evn",
    pins={
        "usb_clkout": ("J_40", "5"),
        "usb_data": ("J_40", "7 8 9 10 11 12 13 14"),
        "usb_rxf_n": ("J_40", "15"),
        "usb_txe_n": ("J_40", "16"),
        "usb_rd_n": ("J_40", "17"),
        "usb_wr_n": ("J_40", "18"),
        "usb_siwu_n": ("J_40", "21"),
        "usb_oe_n": ("J_40", "23"),
        "main_clock": ("J_40", "25"),
        "chip_sync": ("J_40", "27"),
        "dataport_framesync": ("J_40", "28"),
        "dataport_data": ("J_40", "29"),
        "bus_clock": ("J_40", "31"),
        "config_clock": ("J_40", "35"),
        "config_data": ("J_40", "39"),
        "config_answer": ("J_40", "32"),
        "config_select": ("J_31", "7 8 9 10"),
        "triggers": ("J_31", "1 2 3 4"),
    },
)
